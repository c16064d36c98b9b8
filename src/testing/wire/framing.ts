import type { Frame, Reply } from './protocol';

const HEADER_BYTES = 24;
const MAX_FRAME_BYTES = 30 * 1024 * 1024;
const REQUESTS = [0x80, 0x08];
/** Frames that start with one of these have framing extras, and a shorter key. */
const FLEXIBLE = [0x08, 0x18];
const CLASSIC_REPLY = 0x81;
const EMPTY = Buffer.alloc(0);

/** Splits a byte stream into frames. Throws if a frame is too large or starts with an unexpected byte. */
export class FrameReader {
  #chunks: Buffer[] = [];
  #buffered = 0;
  #needed = HEADER_BYTES;

  constructor(private readonly firstBytes = REQUESTS) {}

  read(chunk: Buffer): Buffer[] {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    // Joining only once a frame is whole keeps the copying linear in its size.
    if (this.#buffered < this.#needed) return [];
    const bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);

    const frames: Buffer[] = [];
    let at = 0;
    for (;;) {
      const left = bytes.length - at;
      this.#needed = left < HEADER_BYTES ? HEADER_BYTES : this.#frameLength(bytes, at);
      if (left < this.#needed) break;
      frames.push(bytes.subarray(at, (at += this.#needed)));
    }
    this.#buffered = bytes.length - at;
    this.#chunks = this.#buffered ? [bytes.subarray(at)] : [];
    return frames;
  }

  #frameLength(bytes: Buffer, at: number): number {
    if (!this.firstBytes.includes(bytes.readUInt8(at))) throw new Error('bad magic');
    const length = HEADER_BYTES + bytes.readUInt32BE(at + 8);
    if (length > MAX_FRAME_BYTES) throw new Error('oversized frame');
    return length;
  }
}

/** Throws on a malformed frame. A reply has its status where a request has its vbucket. */
export function decodeFrame(bytes: Buffer): Frame {
  const flexible = FLEXIBLE.includes(bytes.readUInt8(0));
  const extrasAt = HEADER_BYTES + (flexible ? bytes.readUInt8(2) : 0);
  const keyAt = extrasAt + bytes.readUInt8(4);
  const valueAt = keyAt + (flexible ? bytes.readUInt8(3) : bytes.readUInt16BE(2));
  if (valueAt > bytes.length) throw new Error('sections are longer than the frame');
  const slice = (from: number, to: number): Buffer => (from === to ? EMPTY : bytes.subarray(from, to));
  return {
    opcode: bytes.readUInt8(1),
    vbucket: bytes.readUInt16BE(6),
    opaque: bytes.readUInt32BE(12),
    cas: bytes.readBigUInt64BE(16),
    framing: slice(HEADER_BYTES, extrasAt),
    extras: slice(extrasAt, keyAt),
    key: slice(keyAt, valueAt),
    value: slice(valueAt, bytes.length),
  };
}

export function encodeReply(request: Frame, reply: Reply): Buffer {
  const { extras = EMPTY, value = EMPTY } = reply;
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + extras.length + value.length);
  bytes[0] = CLASSIC_REPLY;
  bytes[1] = request.opcode;
  bytes.writeUInt16BE(0, 2);
  bytes[4] = extras.length;
  bytes[5] = reply.datatype ?? 0;
  bytes.writeUInt16BE(reply.status, 6);
  bytes.writeUInt32BE(extras.length + value.length, 8);
  bytes.writeUInt32BE(request.opaque, 12);
  bytes.writeBigUInt64BE(reply.cas ?? 0n, 16);
  bytes.set(extras, HEADER_BYTES);
  bytes.set(value, HEADER_BYTES + extras.length);
  return bytes;
}
