# Prometheus alerting rules for brsl workers, scraped by a job whose name starts with "brsl".
# They watch the service. `brsl alarms` reports on the plant itself.
groups:
  - name: brsl
    rules:
      - alert: BrslWorkerDown
        expr: up{job=~"brsl.*"} == 0 or absent(up{job=~"brsl.*"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A worker cannot be scraped, or there is none. Start it, or mend the scrape job.

      - alert: BrslWorkerNotReady
        expr: brsl_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: BrslCheckpointsStalled
        # Keep this well above --checkpoint-every.
        expr: max by (job, instance) (brsl_checkpoint_age_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not saving what it learns. Read its log."

      - alert: BrslStateDamaged
        expr: brsl_damaged_states > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has set a damaged state aside. Its /problems names the unit and the fix."

      # increase() cannot see what a worker counted before its first scrape, as it does while it catches
      # up. So in this rule and the next, all that a young process has counted is new.
      - alert: BrslDataLost
        expr: |
          sum by (job, kind) (
            increase(brsl_losses_total{kind!="group"}[1h]) > 0
            or
            (brsl_losses_total{kind!="group"} > 0 and on (job, instance) time() - process_start_time_seconds < 3600)
          )
        labels: {severity: critical}
        annotations:
          summary: "Kafka no longer held something that a worker needed ({{ $labels.kind }}). Read the workers' logs."

      - alert: BrslDeadLetters
        expr: |
          sum by (job, reason) (
            increase(brsl_dead_letters_total[10m]) > 0
            or
            (brsl_dead_letters_total > 0 and on (job, instance) time() - process_start_time_seconds < 600)
          )
        labels: {severity: warning}
        annotations:
          summary: "Records are being refused as {{ $labels.reason }}. `brsl status` gives their units and the fix."

      - alert: BrslChannelsSilent
        # A channel counts only after five missed rows or more, so a lost value does not raise this.
        expr: sum by (job) (brsl_silent_channels) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Channels that give their rows no value: {{ $value }}. `brsl status` names them."

      - alert: BrslFallingBehind
        expr: |
          sum by (job) (brsl_lag_records) > 10000
          and
          sum by (job) (brsl_lag_records) >= sum by (job) (brsl_lag_records offset 10m)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The workers have a backlog that is not shrinking. Add workers.

      - alert: BrslRepeatedSetbacks
        # One outage sets every partition back at once, so this waits for longer than its window.
        expr: increase(brsl_setbacks_total[10m]) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps going back to its last checkpoint. Read its log."

      - alert: BrslIntervalsTooNarrow
        # Under 100 values say too little. With few units and slow rows, widen the windows.
        expr: |
          sum by (job, model) (increase(brsl_covered_total[1h]))
          /
          (sum by (job, model) (increase(brsl_scored_total[1h])) >= 100)
          < 0.85
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Under 85% of the values of {{ $labels.model }} lie in their 95% interval. Look at the plant page."
