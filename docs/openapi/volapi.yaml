openapi: 3.1.0
info:
  title: Tessera's Volumes API
  version: 1.0.0
  description: Triton's VOLAPI. See docs/volapi.md. A parameter that is not listed here is refused.
servers:
  - url: https://localhost:12369
security:
  - basic: []
  - certificate: []
paths:
  /volumes:
    get:
      operationId: ListVolumes
      parameters:
        - $ref: "#/components/parameters/owner"
        - {name: name, in: query, description: "A name, or part of one with * before or after it", schema: {type: string}}
        - {name: size, in: query, schema: {type: integer, minimum: 1}}
        - {name: state, in: query, schema: {$ref: "#/components/schemas/State"}}
        - {name: type, in: query, schema: {type: string}}
        - {name: vm_uuid, in: query, schema: {$ref: "#/components/schemas/Uuid"}}
        - {name: billing_id, in: query, description: Matches no volume, schema: {$ref: "#/components/schemas/Uuid"}}
        - {name: refs, in: query, description: A machine that uses the volume, schema: {$ref: "#/components/schemas/Uuid"}}
        - {name: predicate, in: query, description: A predicate in JSON, schema: {type: string, maxLength: 16384}}
      responses:
        "200":
          description: The volumes that meet every condition
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Volume"}}
        "401": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
    post:
      operationId: CreateVolume
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [owner_uuid, networks]
              additionalProperties: false
              properties:
                uuid: {$ref: "#/components/schemas/Uuid"}
                owner_uuid: {$ref: "#/components/schemas/Uuid"}
                name: {$ref: "#/components/schemas/Name"}
                type: {const: tritonnfs}
                size: {type: integer, description: "One of /volumesizes, in MiB"}
                networks: {type: array, minItems: 1, maxItems: 32, items: {$ref: "#/components/schemas/Uuid"}}
                labels: {type: object, maxProperties: 64, additionalProperties: {type: string}}
                affinity: {type: array, description: Ignored}
      responses:
        "201": {$ref: "#/components/responses/Volume"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumes/{uuid}:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: GetVolume
      parameters:
        - $ref: "#/components/parameters/owner"
      responses:
        "200": {$ref: "#/components/responses/Volume"}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
    post:
      operationId: UpdateVolume
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                uuid: {description: Ignored}
                owner_uuid: {$ref: "#/components/schemas/Uuid"}
                name: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {$ref: "#/components/responses/Volume"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: DeleteVolume
      parameters:
        - $ref: "#/components/parameters/owner"
        - {name: force, in: query, description: Delete it even if it is in use, schema: {type: boolean}}
      responses:
        "204": {description: The volume is being deleted}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumes/{uuid}/references:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: GetVolumeReferences
      responses:
        "200":
          description: The machines that use the volume
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Uuid"}}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumes/{uuid}/addreference:
    parameters:
      - $ref: "#/components/parameters/uuid"
    post:
      operationId: AddVolumeReference
      requestBody: {$ref: "#/components/requestBodies/Reference"}
      responses:
        "204": {description: The machine is among the references}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumes/{uuid}/removereference:
    parameters:
      - $ref: "#/components/parameters/uuid"
    post:
      operationId: RemoveVolumeReference
      requestBody: {$ref: "#/components/requestBodies/Reference"}
      responses:
        "204": {description: "The machine is not among the references, unless it is a node that mounts the volume"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumesizes:
    get:
      operationId: ListVolumeSizes
      parameters:
        - {name: type, in: query, schema: {const: tritonnfs}}
      responses:
        "200":
          description: The sizes on offer, smallest first
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [size, type]
                  properties: {size: {type: integer}, type: {const: tritonnfs}}
        "401": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumereservations:
    get:
      operationId: ListVolumeReservations
      parameters:
        - $ref: "#/components/parameters/owner"
        - {name: volume_name, in: query, schema: {$ref: "#/components/schemas/Name"}}
        - {name: vm_uuid, in: query, schema: {$ref: "#/components/schemas/Uuid"}}
        - {name: job_uuid, in: query, schema: {$ref: "#/components/schemas/Uuid"}}
      responses:
        "200":
          description: The reservations that meet every condition
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Reservation"}}
        "401": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
    post:
      operationId: CreateVolumeReservation
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Claim"}
      responses:
        "201":
          description: The reservation
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Reservation"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /volumereservations/{uuid}:
    delete:
      operationId: DeleteVolumeReservation
      parameters:
        - $ref: "#/components/parameters/uuid"
        - {name: owner_uuid, in: query, required: true, schema: {$ref: "#/components/schemas/Uuid"}}
      responses:
        "204": {description: The reservation is gone}
        "401": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
        "409": {$ref: "#/components/responses/Refusal"}
  /ping:
    get:
      operationId: Ping
      security: []
      responses:
        "200":
          description: Whether the store can be written
          content:
            application/json:
              schema:
                type: object
                required: [pid, status, healthy]
                properties: {pid: {type: integer}, status: {type: string}, healthy: {type: boolean}}
components:
  securitySchemes:
    basic: {type: http, scheme: basic, description: "A user's name, with their password or a token"}
    certificate: {type: mutualTLS}
  parameters:
    uuid: {name: uuid, in: path, required: true, schema: {$ref: "#/components/schemas/Uuid"}}
    owner: {name: owner_uuid, in: query, schema: {$ref: "#/components/schemas/Uuid"}}
  requestBodies:
    Reference:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [owner_uuid, vm_uuid]
            properties:
              owner_uuid: {$ref: "#/components/schemas/Uuid"}
              vm_uuid: {$ref: "#/components/schemas/Uuid"}
  responses:
    Volume:
      description: The volume
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Volume"}
    Refusal:
      description: Why the call was refused
      content:
        application/json:
          schema:
            type: object
            required: [code, message]
            additionalProperties: false
            properties:
              code: {type: string}
              message: {type: string}
              availableSizes: {type: array, items: {type: integer}, description: With VolumeSizeNotAvailable}
              refs: {type: array, items: {$ref: "#/components/schemas/Uuid"}, description: With VolumeInUse}
  schemas:
    Uuid: {type: string, pattern: "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"}
    Name: {type: string, maxLength: 256, pattern: "^[a-zA-Z0-9][a-zA-Z0-9_.-]+$"}
    State: {enum: [creating, ready, failed, deleting]}
    Volume:
      type: object
      required: [uuid, owner_uuid, name, type, size, state, create_timestamp, networks, labels, vm_uuid]
      additionalProperties: false
      properties:
        uuid: {$ref: "#/components/schemas/Uuid"}
        owner_uuid: {$ref: "#/components/schemas/Uuid"}
        name: {$ref: "#/components/schemas/Name"}
        type: {const: tritonnfs}
        size: {type: integer, description: In MiB}
        state: {$ref: "#/components/schemas/State"}
        create_timestamp: {type: string, format: date-time}
        networks: {type: array, items: {$ref: "#/components/schemas/Uuid"}}
        labels: {type: object, additionalProperties: {type: string}}
        vm_uuid: {$ref: "#/components/schemas/Uuid"}
        filesystem_path: {type: string, description: "The NFS export of a ready volume, as host:port/path. It is a secret"}
        refs: {type: array, minItems: 1, items: {$ref: "#/components/schemas/Uuid"}}
        error: {type: string, description: Why the volume is failed}
    Claim:
      type: object
      required: [volume_name, owner_uuid, vm_uuid, job_uuid]
      properties:
        volume_name: {$ref: "#/components/schemas/Name"}
        owner_uuid: {$ref: "#/components/schemas/Uuid"}
        vm_uuid: {$ref: "#/components/schemas/Uuid"}
        job_uuid: {$ref: "#/components/schemas/Uuid"}
    Reservation:
      allOf:
        - $ref: "#/components/schemas/Claim"
        - required: [uuid, create_timestamp]
          properties:
            uuid: {$ref: "#/components/schemas/Uuid"}
            create_timestamp: {type: string, format: date-time}
