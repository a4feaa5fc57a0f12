openapi: 3.1.0
info:
  title: Wonderboom's routes
  version: "1"
  description: What a beacon node serves beside the standard Beacon API. As there, integers are strings and bytes are hex.
servers:
  - { url: http://127.0.0.1:5052 }
paths:
  /wonderboom/v1/finality:
    get:
      summary: The head, and the justified and finalized slot checkpoints. Before the fork, an epoch counts as its
        first slot
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required: [ head, justified, finalized ]
                    properties:
                      head: { $ref: "#/components/schemas/SlotCheckpoint" }
                      justified: { $ref: "#/components/schemas/SlotCheckpoint" }
                      finalized: { $ref: "#/components/schemas/SlotCheckpoint" }
  /wonderboom/v1/slots/{slot}:
    get:
      summary: The canonical chain as it stood at a slot
      parameters:
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required:
                      [
                        slot,
                        block_root,
                        included_stake,
                        active_stake,
                        justified_slot,
                        finalized_slot,
                        vote_aggregates,
                        vote_bytes
                      ]
                    properties:
                      slot: { $ref: "#/components/schemas/Uint64" }
                      block_root:
                        anyOf:
                          - { $ref: "#/components/schemas/Root" }
                          - { type: "null" }
                      proposer_index:
                        anyOf:
                          - { $ref: "#/components/schemas/Uint64" }
                          - { type: "null" }
                      graffiti:
                        anyOf:
                          - { $ref: "#/components/schemas/Root" }
                          - { type: "null" }
                      included_stake:
                        $ref: "#/components/schemas/Uint64"
                        description: The stake whose vote or attestation for the slot before had been included
                      active_stake:
                        $ref: "#/components/schemas/Uint64"
                        description: The stake that could have voted then; before the fork, that slot's committees
                      justified_slot: { $ref: "#/components/schemas/Uint64" }
                      finalized_slot: { $ref: "#/components/schemas/Uint64" }
                      vote_aggregates: { $ref: "#/components/schemas/Uint64" }
                      vote_bytes: { $ref: "#/components/schemas/Uint64" }
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/participation/{slot}:
    get:
      summary: Whose votes or attestations for a slot the chain has included
      parameters:
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required: [ slot, as_of_slot, expected_validators, expected_stake, included_validators, included_stake, included ]
                    properties:
                      slot: { $ref: "#/components/schemas/Uint64" }
                      as_of_slot: { $ref: "#/components/schemas/Uint64" }
                      expected_validators: { $ref: "#/components/schemas/Uint64" }
                      expected_stake: { $ref: "#/components/schemas/Uint64" }
                      included_validators: { $ref: "#/components/schemas/Uint64" }
                      included_stake: { $ref: "#/components/schemas/Uint64" }
                      included: { $ref: "#/components/schemas/Bytes", description: A portable Roaring bitmap of validator indices }
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/trees/{slot}:
    get:
      summary: The shape of a slot's tree, up to the end of the next epoch
      parameters:
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required: [ slot, validators, fanout, depth, representatives, levels ]
                    properties:
                      slot: { $ref: "#/components/schemas/Uint64" }
                      validators: { $ref: "#/components/schemas/Uint64" }
                      fanout: { $ref: "#/components/schemas/Uint64" }
                      depth: { $ref: "#/components/schemas/Uint64" }
                      representatives:
                        enum: [ public, secret ]
                      levels:
                        type: array
                        items:
                          type: object
                          required: [ level, committees, deadline_ms ]
                          properties:
                            level: { $ref: "#/components/schemas/Uint64" }
                            committees: { $ref: "#/components/schemas/Uint64" }
                            deadline_ms: { $ref: "#/components/schemas/Uint64" }
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/trees/{slot}/reports:
    get:
      summary: What each top-level committee has claimed on gossip, in one of the last four slots
      parameters:
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The highest figures of any of the committee's seats
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: array
                    items:
                      type: object
                      required: [ level, index, validators, largest, random_adds, at_ms ]
                      properties:
                        level: { $ref: "#/components/schemas/Uint64" }
                        index: { $ref: "#/components/schemas/Uint64" }
                        validators: { $ref: "#/components/schemas/Uint64", description: Those below the committee }
                        largest: { $ref: "#/components/schemas/Uint64", description: The votes in the largest lane }
                        random_adds: { $ref: "#/components/schemas/Uint64", description: Those only in the random lane }
                        at_ms: { $ref: "#/components/schemas/Uint64", description: How far into the slot it came }
        "400": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/trees/{slot}/committees/{level}/{index}:
    get:
      summary: One committee of a slot's tree
      parameters:
        - { $ref: "#/components/parameters/slot" }
        - { $ref: "#/components/parameters/level" }
        - { $ref: "#/components/parameters/index" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required: [ level, index, parent, validators_below, seats, leaf_group ]
                    properties:
                      level: { $ref: "#/components/schemas/Uint64" }
                      index: { $ref: "#/components/schemas/Uint64" }
                      parent:
                        anyOf:
                          - { $ref: "#/components/schemas/Uint64" }
                          - { type: "null" }
                        description: Null on the top level
                      validators_below: { $ref: "#/components/schemas/Uint64" }
                      seats:
                        type: array
                        items: { $ref: "#/components/schemas/Uint64" }
                        description: The holders of the 16 public seats, or of all 128 if representatives are secret
                      leaf_group:
                        type: array
                        items: { $ref: "#/components/schemas/Uint64" }
                        description: Empty above level 0
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/validators/{validator}/seats/{slot}:
    get:
      summary: A validator's places in a slot's tree
      parameters:
        - { $ref: "#/components/parameters/validator" }
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required: [ validator_index, slot, leaf_group, seats ]
                    properties:
                      validator_index: { $ref: "#/components/schemas/Uint64" }
                      slot: { $ref: "#/components/schemas/Uint64" }
                      leaf_group:
                        anyOf:
                          - { $ref: "#/components/schemas/Uint64" }
                          - { type: "null" }
                        description: Null if it is not active
                      seats:
                        type: array
                        items:
                          type: object
                          required: [ level, committee, seat ]
                          properties:
                            level: { $ref: "#/components/schemas/Uint64" }
                            committee: { $ref: "#/components/schemas/Uint64" }
                            seat: { $ref: "#/components/schemas/Uint64" }
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/validators/{validator}/windows/{epoch}:
    get:
      summary: A validator's included slots and lost windows
      parameters:
        - { $ref: "#/components/parameters/validator" }
        - { $ref: "#/components/parameters/epoch" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: object
                    required: [ validator_index, epoch, settled, slashed, slots, lost_windows ]
                    properties:
                      validator_index: { $ref: "#/components/schemas/Uint64" }
                      epoch: { $ref: "#/components/schemas/Uint64" }
                      settled: { type: boolean }
                      slashed: { type: boolean }
                      slots:
                        type: array
                        items:
                          type: object
                          required: [ slot, included, matching, covered ]
                          properties:
                            slot: { $ref: "#/components/schemas/Uint64" }
                            included: { type: boolean }
                            matching: { type: boolean }
                            covered:
                              anyOf:
                                - { type: boolean }
                                - { type: "null" }
                              description: Null while a vote could still cover it
                      lost_windows:
                        type: array
                        items:
                          type: object
                          required: [ first_slot, last_slot ]
                          properties:
                            first_slot: { $ref: "#/components/schemas/Uint64" }
                            last_slot: { $ref: "#/components/schemas/Uint64" }
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/pool/vote_slashings:
    get:
      summary: The evidence that waits for a block
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: array
                    items: { $ref: "#/components/schemas/VoteSlashing" }
    post:
      summary: Check evidence, and have the gateway publish it
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/VoteSlashing" }
          application/octet-stream: {}
      responses:
        "200": { description: Done }
        "400": { $ref: "#/components/responses/Error" }
        "415": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/pool/cross_fork_slashings:
    get:
      summary: The evidence that waits for a block
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: array
                    items: { $ref: "#/components/schemas/CrossForkSlashing" }
    post:
      summary: Check evidence, and have the gateway publish it
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/CrossForkSlashing" }
          application/octet-stream: {}
      responses:
        "200": { description: Done }
        "400": { $ref: "#/components/responses/Error" }
        "415": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/validator/vote_data/{slot}:
    get:
      summary: What to vote for. It answers once the slot's block is in, or a third into the slot; with 503 if the
        head's payload is unverified
      parameters:
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data: { $ref: "#/components/schemas/VoteData" }
        "400": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/known_votes/{slot}:
    get:
      summary: The votes for the node's latest blocks, which a seat prefers to junk
      parameters:
        - { $ref: "#/components/parameters/slot" }
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [ data ]
                properties:
                  data:
                    type: array
                    items: { $ref: "#/components/schemas/VoteData" }
        "400": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/tree_basis/{epoch}:
    get:
      summary: What an epoch's trees are drawn from, for any epoch up to the next
      parameters:
        - { $ref: "#/components/parameters/epoch" }
      responses:
        "200":
          description: The seed, fanout, weighted validators and regions in SSZ, with an ETag
          content:
            application/octet-stream: {}
        "304": { description: If-None-Match has the current ETag }
        "400": { $ref: "#/components/responses/Error" }
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/pubkeys/{first}:
    get:
      summary: The registry's keys from an index on
      parameters:
        - { $ref: "#/components/parameters/first" }
      responses:
        "200":
          description: 48 bytes each
          content:
            application/octet-stream: {}
        "400": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/regions:
    get:
      summary: Each validator's region in the head state
      responses:
        "200":
          description: SSZ Uint32s. A validator past the end has none
          content:
            application/octet-stream: {}
        "404": { $ref: "#/components/responses/Error" }
        "503": { $ref: "#/components/responses/Error" }
  /wonderboom/v1/openapi.yaml:
    get:
      summary: This file
      responses:
        "200":
          description: YAML
          content:
            text/plain: {}
components:
  parameters:
    slot:
      name: slot
      in: path
      required: true
      description: A slot
      schema: { $ref: "#/components/schemas/Uint64" }
    epoch:
      name: epoch
      in: path
      required: true
      description: An epoch
      schema: { $ref: "#/components/schemas/Uint64" }
    validator:
      name: validator
      in: path
      required: true
      description: An index or a public key
      schema: { type: string }
    level:
      name: level
      in: path
      required: true
      description: 0 for the leaf committees
      schema: { $ref: "#/components/schemas/Uint64" }
    index:
      name: index
      in: path
      required: true
      description: The committee's number on its level
      schema: { $ref: "#/components/schemas/Uint64" }
    first:
      name: first
      in: path
      required: true
      description: A validator index
      schema: { $ref: "#/components/schemas/Uint64" }
  responses:
    Error:
      description: 400 for a bad request or the wrong side of the fork, 404 for something unknown, 503 for a node
        that cannot serve it now
      content:
        application/json:
          schema:
            type: object
            required: [ code, message ]
            properties:
              code: { type: integer }
              message: { type: string }
  schemas:
    Uint64: { type: string, pattern: "^[0-9]+$" }
    Root: { type: string, pattern: "^0x[0-9a-f]{64}$" }
    Bytes: { type: string, pattern: "^0x([0-9a-f]{2})*$" }
    SlotCheckpoint:
      type: object
      required: [ slot, root ]
      properties:
        slot: { $ref: "#/components/schemas/Uint64" }
        root: { $ref: "#/components/schemas/Root" }
    VoteData:
      type: object
      required: [ source, target ]
      properties:
        source: { $ref: "#/components/schemas/SlotCheckpoint" }
        target: { $ref: "#/components/schemas/SlotCheckpoint" }
    VoteAggregate:
      type: object
      required: [ data, encoding, participants, signature ]
      properties:
        data: { $ref: "#/components/schemas/VoteData" }
        encoding: { $ref: "#/components/schemas/Uint64" }
        participants: { $ref: "#/components/schemas/Bytes" }
        signature: { $ref: "#/components/schemas/Bytes" }
    VoteSlashing:
      type: object
      required: [ vote_1, vote_2 ]
      properties:
        vote_1: { $ref: "#/components/schemas/VoteAggregate" }
        vote_2: { $ref: "#/components/schemas/VoteAggregate" }
    CrossForkSlashing:
      type: object
      required: [ vote, attestation ]
      properties:
        vote: { $ref: "#/components/schemas/VoteAggregate" }
        attestation: { type: object, description: The Beacon API's IndexedAttestation }
