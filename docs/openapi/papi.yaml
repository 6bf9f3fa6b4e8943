openapi: 3.1.0
info:
  title: Tessera's Packages API (PAPI)
  version: 7.0.0
  description: Named sizes for nodes, as in Triton. docs/papi.md is the guide.
servers:
  - url: https://localhost:12369
security:
  - basic: []
  - token: []
  - certificate: []
paths:
  /ping:
    get:
      operationId: Ping
      summary: Say whether the store can be written
      security: []
      responses:
        "200":
          description: The keys of both PAPI's and VOLAPI's answer
          content:
            application/json:
              schema:
                type: object
                required: [pid, backend, status, healthy]
                properties:
                  pid: {type: integer}
                  backend: {enum: [up, down]}
                  backend_error: {type: string}
                  status: {type: string}
                  healthy: {type: boolean}
  /packages:
    get:
      operationId: ListPackages
      summary: Search the packages that the caller may see
      parameters:
        - name: attributes
          in: query
          description: Attributes to match, each with a value, a pattern with `*`, or a JSON array of those
          style: form
          explode: true
          schema: {type: object, additionalProperties: {type: string}}
        - $ref: "#/components/parameters/owner_uuids"
        - name: filter
          in: query
          description: An LDAP filter, which replaces every attribute parameter
          schema: {type: string, maxLength: 8192}
        - {name: sort, in: query, description: An attribute, schema: {type: string}}
        - {name: order, in: query, schema: {enum: [ASC, DESC], default: ASC}}
        - {name: limit, in: query, schema: {type: integer, minimum: 0, default: 1000}}
        - {name: offset, in: query, schema: {type: integer, minimum: 0, default: 0}}
      responses:
        "200":
          description: One page
          headers:
            x-resource-count:
              description: How many packages match, on this page or not
              schema: {type: integer}
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Package"}}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/SignedOut"}
        "404": {description: "Attributes are named, but none makes a condition"}
        "406": {$ref: "#/components/responses/BadRequest"}
        "409": {$ref: "#/components/responses/Invalid"}
    post:
      operationId: CreatePackage
      summary: Make a package
      parameters:
        - $ref: "#/components/parameters/skip_validation"
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/NewPackage"}
      responses:
        "201":
          description: The package
          headers:
            Location: {schema: {type: string}}
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Package"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/SignedOut"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "409": {$ref: "#/components/responses/Invalid"}
  /packages/{uuid}:
    parameters:
      - {name: uuid, in: path, required: true, schema: {$ref: "#/components/schemas/Uuid"}}
    get:
      operationId: GetPackage
      summary: Read a package
      parameters:
        - $ref: "#/components/parameters/owner_uuids"
      responses:
        "200": {$ref: "#/components/responses/Package"}
        "401": {$ref: "#/components/responses/SignedOut"}
        "404": {$ref: "#/components/responses/NotFound"}
    put:
      operationId: UpdatePackage
      summary: Change the attributes that are named
      parameters:
        - {name: force, in: query, description: Change immutable attributes too, schema: {type: boolean}}
        - $ref: "#/components/parameters/skip_validation"
      requestBody:
        content:
          application/json:
            schema: {type: object, description: "Attributes of a package; null removes one"}
      responses:
        "200": {$ref: "#/components/responses/Package"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/SignedOut"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Invalid"}
    delete:
      operationId: DeletePackage
      summary: Delete a package, leaving its nodes alone
      parameters:
        - {name: force, in: query, required: true, schema: {const: true}}
      responses:
        "204": {description: Deleted}
        "401": {$ref: "#/components/responses/SignedOut"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "405":
          description: "`force=true` was not given"
          content: &problem
            application/json:
              schema: {$ref: "#/components/schemas/Problem"}
components:
  securitySchemes:
    basic: {type: http, scheme: basic, description: "A user's name, with their password or a token"}
    token: {type: apiKey, in: header, name: X-AUTH-TOKEN}
    certificate: {type: mutualTLS}
  parameters:
    owner_uuids:
      name: owner_uuids
      in: query
      description: Only public packages and those of this owner, or of a JSON array of owners
      schema: {type: string}
    skip_validation:
      name: skip_validation
      in: query
      description: Store values that break the rules
      schema: {type: boolean}
  responses:
    Package:
      description: The package
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Package"}
    BadRequest: {description: The body or a header is refused, content: *problem}
    SignedOut: {description: "No password, token or certificate, or a wrong one", content: *problem}
    Forbidden: {description: Only administrators change packages, content: *problem}
    NotFound: {description: There is no such package that the caller may see, content: *problem}
    Invalid: {description: "A rule is broken, or the UUID is taken", content: *problem}
  schemas:
    Uuid: {type: string, pattern: "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"}
    Package:
      allOf:
        - $ref: "#/components/schemas/NewPackage"
        - required: [uuid, v, created_at, updated_at]
    NewPackage:
      type: object
      description: "`cpu_cap` is required too, unless packages.ignore_cpu_cap is set"
      required: [name, version, active, max_physical_memory, max_swap, quota, max_lwps, zfs_io_priority]
      additionalProperties: false
      properties:
        uuid: {$ref: "#/components/schemas/Uuid"}
        name: {type: string, minLength: 2, pattern: "^[a-zA-Z0-9]+([_.-][a-zA-Z0-9]+)*$"}
        version: {type: string, minLength: 1}
        active: {type: boolean}
        max_physical_memory: {type: integer, minimum: 64, description: MiB}
        max_swap: {type: integer, minimum: 128, description: MiB of memory and swap together}
        quota: {type: integer, minimum: 1024, multipleOf: 1024, description: MiB of disk}
        cpu_cap: {type: integer, anyOf: [{const: 0}, {minimum: 20}], description: "100 is one core, 0 no cap"}
        max_lwps: {type: integer, minimum: 250, description: Processes and threads}
        zfs_io_priority: {type: integer, minimum: 0, maximum: 16383}
        vcpus: {type: integer, minimum: 1, maximum: 64}
        os: {type: string}
        brand: {enum: [bhyve, joyent, joyent-minimal, kvm, lx]}
        alloc_server_spread: {enum: [min-ram, random, min-owner]}
        owner_uuids: {type: array, items: {$ref: "#/components/schemas/Uuid"}}
        networks: {type: array, items: {$ref: "#/components/schemas/Uuid"}}
        flexible_disk: {type: boolean}
        disks:
          type: array
          items:
            type: object
            additionalProperties: false
            properties:
              size: {anyOf: [{type: integer, minimum: 0}, {const: remaining}]}
        default: {type: boolean, deprecated: true}
        fss: {type: integer}
        cpu_burst_ratio: {type: number}
        ram_ratio: {type: number}
        min_platform: {type: object}
        traits: {type: object}
        billing_tag: {type: string}
        common_name: {type: string}
        description: {type: string}
        group: {type: string}
        parent: {type: string}
        created_at: {type: string, format: date-time}
        updated_at: {type: string, format: date-time, readOnly: true}
        v: {const: 1, readOnly: true}
    Problem:
      type: object
      required: [code, message]
      additionalProperties: false
      properties:
        code: {type: string}
        message: {type: string}
        errors:
          type: array
          items:
            type: object
            required: [field, code, message]
            properties:
              field: {type: string}
              code: {enum: [Invalid, Missing]}
              message: {type: string}
