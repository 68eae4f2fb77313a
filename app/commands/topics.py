"""`brsl topics`: create or check every topic of a plant."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument(
        "--check",
        action="store_true",
        help="create nothing; fail if a topic is missing, and say what an edit would cost",
    )


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant
    from app.plant.topic_specs import plant_topics
    from topics.admin import TopicLayout, check_topics, ensure_topics

    plant = load_plant(args.plant)
    specs = plant_topics(plant)
    if args.check:
        from app.upkeep.edit_costs import describe_costs

        # First, since an edit that adds a channel fails the check for want of its topic.
        for line in describe_costs(plant):
            print(line)
    layout = (
        TopicLayout(check_topics(plant.kafka, specs), ()) if args.check else ensure_topics(plant.kafka, specs)
    )
    for spec in specs:
        print(f"{'created' if spec.name in layout.created else 'checked'}  {spec.name}")
    print(f"Ready on {plant.kafka.address}; the sample topics have {layout.partitions} partitions.")
    return 0
