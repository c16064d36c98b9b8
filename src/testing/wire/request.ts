import { refuse, Status, type Frame, type Operation } from './protocol';

/** A frame that addresses a document. */
export interface DocumentRequest {
  op: Operation;
  frame: Frame;
  /** The node that received it, and that node's version. */
  node: number;
  version: string;
  collectionId: number;
  key: string;
  keyBytes: number;
  /** Collection and key bytes as one string. */
  id: string;
  durabilityLevel?: number;
  /** Milliseconds for which a durable write may wait for its copies. */
  durabilityTimeout: number;
  preserveExpiry: boolean;
  isForReplica: boolean;
}

/** The flag of a lookup that is meant for a replica. */
export const REPLICA_READ = 0x20;
const DURABILITY_INFO = 1;
const PRESERVE_TTL_INFO = 5;
const DEFAULT_DURABILITY_TIMEOUT = 30_000;

/** The connection that a frame came in on. */
interface Origin {
  node: number;
  version: string;
  hasCollections: boolean;
}

export function decodeRequest(
  op: Operation,
  frame: Frame,
  { node, version, hasCollections }: Origin,
): DocumentRequest {
  let collectionId = 0;
  let keyAt = 0;
  for (let more = hasCollections; more; keyAt++) {
    const byte = frame.key[keyAt] ?? refuse(Status.invalid);
    collectionId += (byte & 0x7f) * 128 ** keyAt;
    more = byte >= 0x80;
  }
  const request: DocumentRequest = {
    op,
    frame,
    node,
    version,
    collectionId,
    key: frame.key.toString('utf8', keyAt),
    keyBytes: frame.key.length - keyAt,
    id: `${collectionId}:${frame.key.toString('latin1', keyAt)}`,
    durabilityLevel: undefined,
    durabilityTimeout: DEFAULT_DURABILITY_TIMEOUT,
    preserveExpiry: false,
    isForReplica:
      op === 'getReplica' || (op === 'lookupIn' && Boolean((frame.extras[0] ?? 0) & REPLICA_READ)),
  };
  for (let at = 0; at < frame.framing.length;) {
    const head = frame.framing.readUInt8(at);
    if (head >> 4 === DURABILITY_INFO) {
      request.durabilityLevel = frame.framing.readUInt8(at + 1);
      if ((head & 0x0f) === 3) request.durabilityTimeout = frame.framing.readUInt16BE(at + 2);
    } else if (head >> 4 === PRESERVE_TTL_INFO) request.preserveExpiry = true;
    else refuse(Status.unknownFrameInfo);
    at += 1 + (head & 0x0f);
  }
  return request;
}
