// Both sides of the request/response domain, on libp2p streams.
import assert from "node:assert/strict";
import { Decoder, encode } from "./ssz-snappy.js";

/** @import { Connection, Libp2p, Stream } from "@libp2p/interface" */

const SUCCESS = 0;

/** @param {string} method A name and a version, as in `status/2`. */
const protocol = (method) => `/eth2/beacon_chain/req/${method}/ssz_snappy`;

/** @param {Stream} stream */
async function readToEnd(stream) {
  const pieces = [];
  for await (const piece of stream.source) pieces.push(piece.subarray());
  return new Decoder(Buffer.concat(pieces));
}

/**
 * Returns the payloads of the response's chunks, which must all be successes.
 * @param {Connection} connection
 * @param {string} method
 * @param {Uint8Array | null} body
 * @param {Uint8Array} [context] The context bytes that each chunk must have.
 */
export async function request(connection, method, body, context = new Uint8Array()) {
  const stream = await connection.newStream(protocol(method));
  await stream.sink(body === null ? [] : [encode(body)]);
  const response = await readToEnd(stream);
  const payloads = [];
  while (!response.isEmpty) {
    const [result] = response.take(1);
    if (result !== SUCCESS) assert.fail(`${method} got code ${result}: ${response.payload()}`);
    assert.deepEqual(response.take(context.length), Buffer.from(context));
    payloads.push(response.payload());
  }
  return payloads;
}

/**
 * Answers a method with one chunk. An error ends the process, as an unhandled rejection.
 * @param {Libp2p} node
 * @param {string} method
 * @param {(body: Uint8Array) => Uint8Array} answer
 */
export function serve(node, method, answer) {
  /** @param {Stream} stream */
  async function respond(stream) {
    const asked = await readToEnd(stream);
    const payload = answer(asked.isEmpty ? new Uint8Array() : asked.payload());
    await stream.sink([Buffer.concat([Uint8Array.of(SUCCESS), encode(payload)])]);
  }
  return node.handle(protocol(method), ({ stream }) => void respond(stream));
}
