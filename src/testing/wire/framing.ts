import type { Frame, Reply } from './protocol';

const HEADER_BYTES = 24;
const MAX_FRAME_BYTES = 30 * 1024 * 1024;
const CLASSIC_REQUEST = 0x80;
const FLEXIBLE_REQUEST = 0x08;
const CLASSIC_REPLY = 0x81;
const EMPTY = Buffer.alloc(0);

/** Cuts a byte stream into frames. Throws on a malformed or oversized one. */
export class FrameReader {
  #chunks: Buffer[] = [];
  #buffered = 0;
  #needed = HEADER_BYTES;

  read(chunk: Buffer): Frame[] {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    // Joining only once a frame is whole keeps the copying linear in its size.
    if (this.#buffered < this.#needed) return [];
    const bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);

    const frames: Frame[] = [];
    let at = 0;
    for (;;) {
      const left = bytes.length - at;
      this.#needed = left < HEADER_BYTES ? HEADER_BYTES : frameLength(bytes, at);
      if (left < this.#needed) break;
      frames.push(decodeFrame(bytes, at, at + this.#needed));
      at += this.#needed;
    }
    this.#buffered = bytes.length - at;
    this.#chunks = this.#buffered ? [bytes.subarray(at)] : [];
    return frames;
  }
}

function frameLength(bytes: Buffer, at: number): number {
  if (bytes[at] !== CLASSIC_REQUEST && bytes[at] !== FLEXIBLE_REQUEST) throw new Error('bad magic');
  const length = HEADER_BYTES + bytes.readUInt32BE(at + 8);
  if (length > MAX_FRAME_BYTES) throw new Error('oversized frame');
  return length;
}

function decodeFrame(bytes: Buffer, at: number, end: number): Frame {
  const flexible = bytes[at] === FLEXIBLE_REQUEST;
  const extrasAt = at + HEADER_BYTES + (flexible ? bytes.readUInt8(at + 2) : 0);
  const keyAt = extrasAt + bytes.readUInt8(at + 4);
  const valueAt = keyAt + (flexible ? bytes.readUInt8(at + 3) : bytes.readUInt16BE(at + 2));
  if (valueAt > end) throw new Error('sections are longer than the frame');
  const slice = (from: number, to: number): Buffer => (from === to ? EMPTY : bytes.subarray(from, to));
  return {
    opcode: bytes.readUInt8(at + 1),
    vbucket: bytes.readUInt16BE(at + 6),
    opaque: bytes.readUInt32BE(at + 12),
    cas: bytes.readBigUInt64BE(at + 16),
    framing: slice(at + HEADER_BYTES, extrasAt),
    extras: slice(extrasAt, keyAt),
    key: slice(keyAt, valueAt),
    value: slice(valueAt, end),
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
