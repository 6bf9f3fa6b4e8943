openapi: 3.1.0
info:
  title: Tessera's view of its machines
  version: "1"
  description: The machines that run nodes, and what each holds. docs/operating.md is the guide.
servers:
  - url: https://localhost:12369/tessera/v1
security:
  - basic: []
  - token: []
  - certificate: []
paths:
  /cluster:
    get:
      operationId: ShowCluster
      summary: List the machines, for administrators
      responses:
        "200":
          description: The cluster. It is also given while the engine cannot be reached
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Cluster"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
  /cluster/probe:
    post:
      operationId: ProbeCluster
      summary: Send test frames between the machines, for administrators
      description: It starts the switch of each machine that is not offline. docs/cluster.md is the guide.
      responses:
        "200":
          description: The outcome for each of those machines. It is empty without `lxd.network`, or with fewer than two
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Probe"}}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
components:
  securitySchemes:
    basic: {type: http, scheme: basic, description: "A user's name, with their password or a token"}
    token: {type: apiKey, in: header, name: X-AUTH-TOKEN}
    certificate: {type: mutualTLS}
  responses:
    Refusal:
      description: The caller is not signed in, or is no administrator
      content:
        application/json:
          schema:
            type: object
            required: [error, request_id]
            additionalProperties: false
            properties:
              error: {type: string}
              request_id: {type: string}
  schemas:
    Cluster:
      type: object
      required: [outage, machines]
      additionalProperties: false
      properties:
        outage:
          type: [string, "null"]
          description: Why the engine cannot be reached. The machines are then as they were last seen
        machines: {type: array, items: {$ref: "#/components/schemas/Machine"}}
    Machine:
      type: object
      required: [name, status, reason, architecture, cores, memory_mib, exclusive, held, limits]
      additionalProperties: false
      properties:
        name: {type: string, description: The last part of its component_id}
        status: {enum: [online, closed, offline], description: A closed machine takes no new nodes}
        reason: {type: [string, "null"], description: Why it is closed or offline}
        architecture: {type: string}
        cores: {type: integer, minimum: 0, description: 0 until the machine has answered once}
        memory_mib: {type: integer, minimum: 0, description: 0 until the machine has answered once}
        exclusive: {type: boolean, description: Whether an exclusive node has it}
        held: {$ref: "#/components/schemas/Share", description: What is held or promised there}
        limits: {$ref: "#/components/schemas/Share", description: The most that it admits}
    Probe:
      type: object
      required: [machine, status, reason]
      additionalProperties: false
      properties:
        machine: {type: string}
        status: {enum: [passed, failed, untested]}
        reason: {type: [string, "null"], description: "Why it failed or was not tested, and what to do"}
    Share:
      type: object
      required: [nodes, memory_mib]
      additionalProperties: false
      properties:
        nodes: {type: integer, minimum: 0}
        memory_mib: {type: integer, minimum: 0}
