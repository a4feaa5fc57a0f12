// The `ssz_snappy` encoding of requests and responses: a varint length, then Snappy's framing format.
import assert from "node:assert/strict";
import { compress, uncompress } from "snappyjs";

const STREAM_IDENTIFIER = Buffer.from("\xff\x06\x00\x00sNaPpY", "latin1");
const COMPRESSED = 0;
const UNCOMPRESSED = 1;

/**
 * The masked CRC-32C with which a frame begins.
 * @param {Uint8Array} bytes
 */
function checksum(bytes) {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  crc = ~crc;
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
}

/** @param {Uint8Array} payload Shorter than 128 bytes, so that its length takes one byte. */
export function encode(payload) {
  assert.ok(payload.length < 128);
  const compressed = compress(payload);
  const header = Buffer.from([COMPRESSED, 0, 0, 0, 0, 0, 0, 0]);
  header.writeUIntLE(4 + compressed.length, 1, 3);
  header.writeUInt32LE(checksum(payload), 4);
  return Buffer.concat([Uint8Array.of(payload.length), STREAM_IDENTIFIER, header, compressed]);
}

/** Takes apart all that one side wrote on a stream. */
export class Decoder {
  #rest;

  /** @param {Buffer} bytes */
  constructor(bytes) {
    this.#rest = bytes;
  }

  get isEmpty() {
    return this.#rest.length === 0;
  }

  /** @param {number} count */
  take(count) {
    assert.ok(count <= this.#rest.length, "the stream ends early");
    const taken = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(count);
    return taken;
  }

  payload() {
    const length = this.#varint();
    assert.deepEqual(this.take(STREAM_IDENTIFIER.length), STREAM_IDENTIFIER);
    let payload = Buffer.alloc(0);
    while (payload.length < length) payload = Buffer.concat([payload, this.#frame()]);
    assert.equal(payload.length, length);
    return payload;
  }

  #varint() {
    let value = 0;
    for (let weight = 1; ; weight *= 128) {
      const [byte] = this.take(1);
      value += (byte % 128) * weight;
      if (byte < 128) return value;
    }
  }

  #frame() {
    const [kind] = this.take(1);
    assert.ok(kind === COMPRESSED || kind === UNCOMPRESSED, `a frame of kind ${kind}`);
    const frame = this.take(this.take(3).readUIntLE(0, 3));
    const data = kind === COMPRESSED ? uncompress(frame.subarray(4)) : frame.subarray(4);
    assert.equal(frame.readUInt32LE(0), checksum(data));
    return data;
  }
}
