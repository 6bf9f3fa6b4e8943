openapi: 3.1.0
info:
  title: Tessera's OneFlow API
  version: "6.10"
  description: >-
    Elastic services, as in OpenNebula. docs/oneflow.md is the guide. In a request, any integer may
    be a string of digits. A verb that is not listed here gets 501.
servers:
  - url: https://localhost:12369
security:
  - basic: []
  - token: []
  - certificate: []
paths:
  /service_template:
    get:
      operationId: ListTemplates
      summary: List the templates that the caller may use
      responses:
        "200": {$ref: "#/components/responses/Pool"}
        "401": {$ref: "#/components/responses/Refusal"}
    post:
      operationId: CreateTemplate
      summary: Create a template
      requestBody: {$ref: "#/components/requestBodies/Template"}
      responses:
        "201": {$ref: "#/components/responses/Document"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
  /service_template/{id}:
    parameters:
      - $ref: "#/components/parameters/id"
    get:
      operationId: ShowTemplate
      summary: Show a template
      responses:
        "200": {$ref: "#/components/responses/Document"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
    put:
      operationId: ReplaceTemplate
      summary: Replace a template's body
      requestBody: {$ref: "#/components/requestBodies/Template"}
      responses:
        "200": {$ref: "#/components/responses/Document"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: DeleteTemplate
      summary: Delete a template
      requestBody: {$ref: "#/components/requestBodies/Deletion"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service_template/{id}/action:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: ActOnTemplate
      summary: instantiate or clone (201); update, rename, chmod, chown or chgrp (204)
      requestBody: {$ref: "#/components/requestBodies/Action"}
      responses:
        "201": {$ref: "#/components/responses/Document"}
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service:
    get:
      operationId: ListServices
      summary: List the services that the caller may use
      responses:
        "200": {$ref: "#/components/responses/Pool"}
        "401": {$ref: "#/components/responses/Refusal"}
  /service/{id}:
    parameters:
      - $ref: "#/components/parameters/id"
    get:
      operationId: ShowService
      summary: Show a service
      responses:
        "200": {$ref: "#/components/responses/Document"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
    put:
      operationId: UpdateService
      summary: Change limits, cooldowns, policies and contents
      requestBody: {$ref: "#/components/requestBodies/Update"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: DeleteService
      summary: Undeploy a service, and then forget it
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/action:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: ActOnService
      summary: recover, release, rename, chmod, chown, chgrp, or an action on every VM
      requestBody: {$ref: "#/components/requestBodies/Action"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/scale:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: Scale
      summary: Set a role's cardinality
      requestBody: {$ref: "#/components/requestBodies/Scale"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/role_action:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: ChangeRoles
      summary: add_role or remove_role
      requestBody: {$ref: "#/components/requestBodies/Action"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/role/{role}:
    parameters:
      - $ref: "#/components/parameters/id"
      - $ref: "#/components/parameters/role"
    put:
      operationId: ScaleRole
      summary: Set a role's cardinality, as Ansible does
      requestBody: {$ref: "#/components/requestBodies/Scale"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/role/{role}/action:
    parameters:
      - $ref: "#/components/parameters/id"
      - $ref: "#/components/parameters/role"
    post:
      operationId: ActOnRole
      summary: Act on a role's VMs
      requestBody: {$ref: "#/components/requestBodies/Action"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/sched_action:
    parameters:
      - $ref: "#/components/parameters/id"
    get:
      operationId: ListBatches
      summary: List the actions that have VMs still to reach
      responses:
        "200": {$ref: "#/components/responses/Batches"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/sched_action/{action}:
    parameters:
      - $ref: "#/components/parameters/id"
      - $ref: "#/components/parameters/action"
    delete:
      operationId: CancelBatch
      summary: Cancel a pending action
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service/{id}/role/{role}/sched_action/{action}:
    parameters:
      - $ref: "#/components/parameters/id"
      - $ref: "#/components/parameters/role"
      - $ref: "#/components/parameters/action"
    delete:
      operationId: CancelRoleBatch
      summary: Cancel a role's pending action
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Refusal"}
        "401": {$ref: "#/components/responses/Refusal"}
        "403": {$ref: "#/components/responses/Refusal"}
        "404": {$ref: "#/components/responses/Refusal"}
  /service_pool/purge_done:
    post:
      operationId: PurgeDone
      summary: Forget the services that are done
      responses:
        "204": {$ref: "#/components/responses/Done"}
        "401": {$ref: "#/components/responses/Refusal"}
components:
  securitySchemes:
    basic: {type: http, scheme: basic}
    token: {type: apiKey, in: header, name: X-AUTH-TOKEN}
    certificate: {type: mutualTLS}
  parameters:
    id: {name: id, in: path, required: true, schema: {type: integer, minimum: 1}}
    role: {name: role, in: path, required: true, schema: {type: string}}
    action: {name: action, in: path, required: true, schema: {type: integer, minimum: 1}}
  requestBodies:
    Template:
      required: true
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Template"}
    Deletion:
      content:
        application/json:
          schema:
            type: object
            properties:
              delete_type:
                description: Anything but none also deletes the roles' node templates
                enum: [none, templates, all]
    Update:
      required: true
      content:
        application/json:
          schema:
            anyOf:
              - {type: object, description: The whole body. Fixed keys may be left out}
              - type: object
                required: [append, template]
                properties:
                  append: {const: true}
                  template: {type: [string, object], description: What to merge into the body}
    Scale:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [cardinality]
            properties:
              role_name: {type: string, description: Needed unless the path names the role}
              cardinality: {type: integer, minimum: 0}
              force: {type: boolean, description: Allows a size outside min_vms and max_vms}
    Action:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [action]
            properties:
              action:
                type: object
                required: [perform]
                properties:
                  perform: {type: string}
                  params:
                    type: [object, "null"]
                    properties:
                      merge_template: {type: object, description: For instantiate}
                      name: {type: string, description: For clone and rename}
                      recursive: {type: [string, boolean], description: For clone}
                      template_json: {type: string, description: For update}
                      append: {type: boolean, description: For update}
                      octet: {type: string, description: For chmod}
                      owner_id: {type: integer, description: For chown; -1 is no change}
                      group_id: {type: integer, description: For chown and chgrp}
                      delete: {type: boolean, description: For recover}
                      role: {type: [string, object], description: A role to add, or the name of one to remove}
                      number: {type: integer, description: VMs in each batch}
                      period: {type: integer, description: Seconds between batches}
                      args: {type: string, description: For the snapshot actions}
  responses:
    Done:
      description: Accepted, and on disk
    Document:
      description: One template or service
      content:
        application/json:
          schema:
            type: object
            required: [DOCUMENT]
            properties:
              DOCUMENT: {$ref: "#/components/schemas/Document"}
    Pool:
      description: Whole documents, oldest first. With none, DOCUMENT is absent
      content:
        application/json:
          schema:
            type: object
            required: [DOCUMENT_POOL]
            properties:
              DOCUMENT_POOL:
                type: object
                properties:
                  DOCUMENT: {type: array, items: {$ref: "#/components/schemas/Document"}}
    Batches:
      description: The pending actions
      content:
        application/json:
          schema:
            type: object
            required: [sched_actions]
            properties:
              sched_actions: {type: array, items: {$ref: "#/components/schemas/Batch"}}
    Refusal:
      description: The cause, and what to change
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error:
                type: object
                required: [message]
                properties:
                  message: {type: string}
  schemas:
    Digits: {type: string, pattern: "^[0-9]+$"}
    Count: {type: integer, minimum: 0}
    Shutdown: {enum: [terminate, terminate-hard, shutdown, shutdown-hard]}
    Identity:
      type: object
      required: [ID, NAME, UID, UNAME, GID, GNAME]
      properties:
        ID: {$ref: "#/components/schemas/Digits"}
        NAME: {type: string}
        UID: {$ref: "#/components/schemas/Digits"}
        UNAME: {type: string}
        GID: {$ref: "#/components/schemas/Digits"}
        GNAME: {type: string}
    Document:
      $ref: "#/components/schemas/Identity"
      required: [TYPE, PERMISSIONS, TEMPLATE]
      properties:
        TYPE: {enum: ["100", "101"], description: A service or a template}
        PERMISSIONS:
          type: object
          minProperties: 9
          propertyNames: {pattern: "^(OWNER|GROUP|OTHER)_[UMA]$"}
          additionalProperties: {enum: ["0", "1"]}
        TEMPLATE:
          type: object
          required: [BODY]
          properties:
            BODY: {$ref: "#/components/schemas/Template"}
    Template:
      description: Unknown keys are kept. Only services have the read-only keys but the first
      type: object
      required: [name, roles]
      properties:
        name: {type: string, maxLength: 128}
        description: {type: string}
        deployment: {enum: [none, straight], default: none}
        shutdown_action: {$ref: "#/components/schemas/Shutdown"}
        ready_status_gate: {type: boolean}
        on_hold: {type: boolean}
        automatic_deletion: {type: boolean}
        custom_attrs: {type: object, description: Or user_inputs}
        custom_attrs_values: {type: object, description: Or user_inputs_values}
        networks: {type: object}
        networks_values: {type: array, items: {type: object}}
        roles: {type: array, maxItems: 100, items: {$ref: "#/components/schemas/Role"}}
        registration_time: {type: integer, readOnly: true}
        start_time: {type: integer, readOnly: true}
        state: {enum: [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 15], readOnly: true}
        sched_actions: {type: array, readOnly: true, items: {$ref: "#/components/schemas/Batch"}}
        log:
          type: array
          readOnly: true
          maxItems: 50
          items:
            type: object
            required: [timestamp, severity, message]
            properties:
              timestamp: {type: integer}
              severity: {enum: [I, E]}
              message: {type: string}
    Role:
      type: object
      required: [name]
      anyOf: [{required: [vm_template]}, {required: [template_id]}]
      properties:
        name: {type: string, pattern: "^[A-Za-z0-9_]{1,48}$"}
        type: {const: vm}
        vm_template: {$ref: "#/components/schemas/Count"}
        template_id: {$ref: "#/components/schemas/Count"}
        vm_template_contents: {type: string}
        template_contents: {type: object}
        cardinality: {$ref: "#/components/schemas/Count", default: 1}
        min_vms: {$ref: "#/components/schemas/Count"}
        max_vms: {$ref: "#/components/schemas/Count"}
        cooldown: {$ref: "#/components/schemas/Count", default: 300}
        parents: {type: array, items: {type: string}}
        shutdown_action: {$ref: "#/components/schemas/Shutdown"}
        on_hold: {type: boolean}
        custom_attrs: {type: object}
        custom_attrs_values: {type: object}
        elasticity_policies:
          type: array
          items:
            $ref: "#/components/schemas/Policy"
            required: [expression]
            properties:
              expression: {type: string, maxLength: 512}
              period: {$ref: "#/components/schemas/Count"}
              period_number: {$ref: "#/components/schemas/Count"}
              true_evals: {type: integer, readOnly: true}
              expression_evaluated: {type: string, readOnly: true}
        scheduled_policies:
          type: array
          items:
            $ref: "#/components/schemas/Policy"
            oneOf: [{required: [start_time]}, {required: [recurrence]}]
            properties:
              start_time: {type: string}
              recurrence: {type: string}
        state: {type: integer, minimum: 0, maximum: 11, readOnly: true}
        last_vmname: {type: integer, readOnly: true}
        nodes:
          type: array
          readOnly: true
          items:
            type: object
            required: [deploy_id, vm_info]
            properties:
              deploy_id: {type: integer}
              vm_info:
                type: object
                required: [VM]
                properties:
                  VM: {$ref: "#/components/schemas/Identity"}
    Policy:
      type: object
      required: [type, adjust]
      properties:
        type: {enum: [CHANGE, CARDINALITY, PERCENTAGE_CHANGE]}
        adjust: {type: integer}
        min_adjust_step: {type: integer, minimum: 1}
        cooldown: {$ref: "#/components/schemas/Count"}
        last_eval: {type: integer, readOnly: true}
    Batch:
      type: object
      required: [id, role, perform, number, period, next_time, deploy_ids]
      properties:
        id: {type: integer}
        role: {type: string}
        perform: {type: string}
        number: {type: integer}
        period: {type: integer}
        next_time: {type: integer}
        deploy_ids: {type: array, items: {type: integer}, description: The VMs still to go}
