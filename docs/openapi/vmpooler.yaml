openapi: 3.1.0
info:
  title: Tessera's vmpooler API
  version: "3"
  description: >-
    Pools of booted nodes. Every route is also served under /api/v1, /api/v2 and no prefix, with or
    without a final slash. Counts, sizes and lifetimes may be numbers or strings of digits.
servers:
  - url: https://localhost:12369/api/v3
security:
  - token: []
  - basic: []
  - certificate: []
paths:
  /token:
    get:
      summary: The caller's tokens, keyed by token
      security: &secret [{basic: []}, {certificate: []}]
      responses:
        "200": &ok {$ref: "#/components/responses/Ok"}
        "401": &refusal {$ref: "#/components/responses/Refusal"}
        "404": *refusal
    post:
      summary: Make a token, which is returned as `token`
      security: *secret
      responses: {"200": *ok, "401": *refusal, "403": *refusal}
  /token/{token}:
    parameters:
      - {name: token, in: path, required: true, schema: &text {type: string}}
    get:
      summary: A token's user, dates and running VMs
      security: []
      responses: {"200": *ok, "404": *refusal}
    delete:
      summary: Revoke a token; its VMs keep running
      responses: {"200": *ok, "401": *refusal, "403": *refusal, "404": *refusal}
  /vm:
    get:
      summary: The pools' names
      security: &open [{}, {token: []}, {basic: []}, {certificate: []}]
      responses:
        "200":
          description: Names, without aliases
          content: {application/json: {schema: &texts {type: array, items: *text}}}
        "401": *refusal
    post:
      summary: Check VMs out, all or nothing
      requestBody: &counts
        required: true
        content:
          application/json:
            schema: {type: object, additionalProperties: &whole {type: [integer, string]}}
      responses: &checkout
        "200":
          description: For each name asked for, one host name or several
          content:
            application/json:
              schema:
                properties: {ok: {const: true}}
                additionalProperties:
                  required: [hostname]
                  properties: {hostname: {oneOf: [*text, *texts]}}
        "400": *refusal
        "401": *refusal
        "404": *refusal
        "503": *refusal
  /vm/{name}:
    parameters:
      - &host
        name: name
        in: path
        required: true
        schema: *text
        description: A VM's short or full name; for a checkout, pools' names joined by `+`
    get:
      summary: A VM's record, keyed by its short name
      security: *open
      responses:
        "200":
          description: The record
          content:
            application/json:
              schema:
                properties: {ok: {const: true}}
                additionalProperties: {$ref: "#/components/schemas/Vm"}
        "401": *refusal
        "404": *refusal
    post:
      summary: Check out a VM for each name in the path
      responses: *checkout
    put:
      summary: Change a VM; all of the change is made, or none
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties: {lifetime: *whole, disk: *whole, tags: {type: object}}
      responses: &changed
        "200": *ok
        "400": *refusal
        "401": *refusal
        "403": *refusal
        "404": *refusal
    delete:
      summary: Destroy a VM
      responses: *changed
  /vm/{name}/disk/{gigabytes}:
    parameters:
      - *host
      - {name: gigabytes, in: path, required: true, schema: {type: integer, minimum: 1, maximum: 2048}}
    post:
      summary: Mount an empty disk at /mnt/diskN
      responses: &accepted
        "202": *ok
        "400": *refusal
        "401": *refusal
        "403": *refusal
        "404": *refusal
        "409": *refusal
        "503": *refusal
  /vm/{name}/snapshot:
    parameters: [*host]
    post:
      summary: Save a VM's files
      requestBody:
        content: {application/json: {schema: {type: object, properties: {name: *text}}}}
      responses: *accepted
  /vm/{name}/snapshot/{snapshot}:
    parameters:
      - *host
      - {name: snapshot, in: path, required: true, schema: *text}
    post:
      summary: Reboot a VM on a snapshot's files
      responses: *accepted
    delete:
      summary: Delete a snapshot
      responses: *changed
  /ondemandvm:
    post:
      summary: Order VMs; the body may also hold a `request_id`
      requestBody: *counts
      responses: &ordered
        "201": *ok
        "400": *refusal
        "401": *refusal
        "403": *refusal
        "404": *refusal
        "409": *refusal
  /ondemandvm/{id}:
    parameters:
      - name: id
        in: path
        required: true
        schema: *text
        description: A request's id; for an order, pools' names joined by `+`
    get:
      summary: A request's progress (202), or its host names or `message` (200)
      security: *open
      responses: {"200": *ok, "202": *ok, "401": *refusal, "404": *refusal}
    post:
      summary: Order a VM for each name in the path
      responses: *ordered
    delete:
      summary: Cancel a request and destroy its VMs
      responses: *changed
  /status:
    get:
      summary: How the pools stand
      security: *open
      parameters:
        - {name: view, in: query, schema: *text, description: "Sections, joined by commas"}
      responses:
        "200":
          description: The sections in view, and `status`
          content:
            application/json:
              schema:
                required: [status]
                additionalProperties: false
                properties:
                  capacity: {required: [current, total, percent]}
                  queue: {additionalProperties: {type: integer}}
                  clone: &task {$ref: "#/components/schemas/Task"}
                  boot: *task
                  pools: {additionalProperties: {required: [ready, running, pending, max, lastBoot]}}
                  status: {required: [ok, message, uptime]}
        "401": *refusal
  /poolstat:
    get:
      summary: "`ready` and `max` of the pools that have these names or aliases"
      security: *open
      parameters:
        - {name: pool, in: query, schema: *text, description: "Names, joined by commas"}
      responses: &report
        "200": {description: The report, content: {application/json: {schema: {type: object}}}}
        "401": *refusal
  /totalrunning:
    get:
      summary: How many VMs are checked out, as `running`
      security: *open
      responses: *report
  /summary:
    get: &summary
      summary: Boots, clones and tags over a range of UTC days
      security: *open
      parameters:
        - {name: from, in: query, schema: &date {type: string, format: date}}
        - {name: to, in: query, schema: *date}
      responses:
        "200":
          description: The whole range, and each day of it
          content:
            application/json:
              schema:
                required: [daily]
                properties:
                  boot: *task
                  clone: *task
                  tag: {additionalProperties: {additionalProperties: {type: integer}}}
                  daily: {type: array, items: {required: [date]}}
        "400": *refusal
        "401": *refusal
        "404": *refusal
  /summary/{section}:
    parameters:
      - &section {name: section, in: path, required: true, schema: {enum: [boot, clone, tag]}}
    get: *summary
  /summary/{section}/{key}:
    parameters:
      - *section
      - {name: key, in: path, required: true, schema: *text, description: "A tag's key, `duration` or `count`"}
    get: *summary
  /config:
    get:
      summary: Each pool's settings in force, as `pool_configuration`
      security: *open
      responses: *report
  /config/poolsize:
    post:
      summary: Override pools' sizes
      requestBody: *counts
      responses: &configured
        "200": *ok
        "201": *ok
        "400": *refusal
        "401": *refusal
        "403": *refusal
        "404": *refusal
  /config/pooltemplate:
    post:
      summary: Override pools' images, and replace their stock
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, additionalProperties: *text}}}
      responses: *configured
  /config/poolsize/{pool}: &override
    parameters:
      - {name: pool, in: path, required: true, schema: *text}
    delete:
      summary: Remove the override, going back to the settings
      responses: *configured
  /config/pooltemplate/{pool}: *override
  /poolsize/{pool}: *override
  /pooltemplate/{pool}: *override
  /poolreset:
    post:
      summary: Replace the stock of the pools that the body's keys name
      requestBody: *counts
      responses: *configured
components:
  securitySchemes:
    token: {type: apiKey, in: header, name: X-AUTH-TOKEN}
    basic: {type: http, scheme: basic}
    certificate: {type: mutualTLS}
  responses:
    Ok:
      description: Done. Configuration routes answer 201 if something changed
      content: {application/json: {schema: {required: [ok], properties: {ok: {const: true}}}}}
    Refusal:
      description: Refused, and nothing changed
      content:
        application/json:
          schema: {required: [ok, error], properties: {ok: {const: false}, error: *text}}
  schemas:
    Vm:
      required: [template, state, lifetime, ip, fqdn]
      additionalProperties: false
      properties:
        template: {type: string, description: The pool's name}
        state: {enum: [pending, ready, running, destroyed]}
        lifetime: {type: integer, description: Hours from checkout}
        running: {type: number}
        remaining: {type: number}
        start_time: *text
        end_time: *text
        ip: {const: ""}
        fqdn: *text
        ssh_port: {type: integer}
        tags: {type: object, additionalProperties: *text}
        disk: *texts
        snapshots: *texts
        error: *text
    Task:
      properties:
        duration: {required: [average, min, max, total]}
        count: {required: [average, min, max, total]}
