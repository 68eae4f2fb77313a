asyncapi: 3.0.0
info:
  title: brsl worker
  version: "1"
  description: >-
    Plant samples in; predictions, support changes, conditions, equations and dead letters out, each at least once.
    Keys are UTF-8, partitioned by kafka.partitioner: by default murmur2, as Java clients do. Later releases may add fields.
defaultContentType: application/json

servers:
  kafka:
    host: "{broker}"
    protocol: kafka
    variables:
      broker:
        description: kafka.brokers in the plant file, or BRSL_BROKERS.
        default: localhost:9092

channels:
  samples:
    address: "{prefix}.samples.{channel}"
    description: Samples of one channel, in time order for each unit.
    parameters:
      prefix:
        $ref: "#/components/parameters/prefix"
      channel:
        description: A channel's name in the plant file.
    messages:
      record:
        name: sample
        payload:
          $ref: ../topics/schemas/sample.json
        bindings:
          kafka:
            key: {type: string, description: "The unit's name."}
  predictions:
    address: "{prefix}.predictions"
    description: One record per model, unit and row.
    parameters:
      prefix:
        $ref: "#/components/parameters/prefix"
    messages:
      record:
        name: prediction
        payload:
          $ref: ../topics/schemas/prediction.json
        bindings:
          kafka:
            key: {type: string, description: "The unit's name."}
  supportChanges:
    address: "{prefix}.support-changes"
    description: One CloudEvent, in binary mode, per output and confirmed change.
    parameters:
      prefix:
        $ref: "#/components/parameters/prefix"
    messages:
      record:
        name: support-change
        payload:
          $ref: ../topics/schemas/support-change.json
        bindings:
          kafka:
            key: {type: string, description: "The unit's name."}
        headers:
          type: object
          required: [ce_specversion, ce_id, ce_source, ce_type, ce_subject, ce_time, content-type]
          properties:
            ce_specversion: {type: string, const: "1.0"}
            ce_id: {type: string, description: "The record's id."}
            ce_source: {type: string, pattern: "^/brsl/[^/]+/[^/]+$", description: "/brsl/MODEL/UNIT, percent-encoded."}
            ce_type: {type: string, const: brsl.support-change}
            ce_subject: {type: string, description: "The output."}
            ce_time: {type: string, format: date-time}
            content-type: {type: string, const: application/json}
  conditions:
    address: "{prefix}.conditions"
    description: One CloudEvent, in binary mode, per raise, update and clear. Only for a plant with a baseline.
    parameters:
      prefix:
        $ref: "#/components/parameters/prefix"
    messages:
      record:
        name: condition
        payload:
          $ref: ../topics/schemas/condition.json
        bindings:
          kafka:
            key: {type: string, description: "The unit's name."}
        headers:
          type: object
          required: [ce_specversion, ce_id, ce_source, ce_type, ce_subject, ce_time, content-type]
          properties:
            ce_specversion: {type: string, const: "1.0"}
            ce_id: {type: string, description: "The record's id."}
            ce_source: {type: string, pattern: "^/brsl/[^/]+/[^/]+$", description: "/brsl/MODEL/UNIT, percent-encoded."}
            ce_type: {type: string, const: brsl.condition}
            ce_subject: {type: string, description: "The channel."}
            ce_time: {type: string, format: date-time}
            content-type: {type: string, const: application/json}
  models:
    address: "{prefix}.models"
    description: The current equations. The topic is compacted.
    parameters:
      prefix:
        $ref: "#/components/parameters/prefix"
    messages:
      record:
        name: model
        payload:
          $ref: ../topics/schemas/model.json
        bindings:
          kafka:
            key: {type: string, description: "MODEL/UNIT."}
  deadLetters:
    address: "{prefix}.dead-letters"
    description: What could not be used, and why.
    parameters:
      prefix:
        $ref: "#/components/parameters/prefix"
    messages:
      record:
        name: dead-letter
        payload:
          $ref: ../topics/schemas/dead-letter.json
        bindings:
          kafka:
            key: {type: string, description: "The unit's name, or empty."}

operations:
  receiveSamples:
    action: receive
    channel:
      $ref: "#/channels/samples"
  sendPredictions:
    action: send
    channel:
      $ref: "#/channels/predictions"
  sendSupportChanges:
    action: send
    channel:
      $ref: "#/channels/supportChanges"
  sendConditions:
    action: send
    channel:
      $ref: "#/channels/conditions"
  sendModels:
    action: send
    channel:
      $ref: "#/channels/models"
  sendDeadLetters:
    action: send
    channel:
      $ref: "#/channels/deadLetters"

components:
  parameters:
    prefix:
      description: kafka.prefix in the plant file.
      default: brsl
