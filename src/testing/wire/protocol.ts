/** Numbers and shapes of the memcached binary protocol as Couchbase speaks it. */
import type { PendingWrite } from '../storage/vbucket';

export const Status = {
  ok: 0x00,
  notFound: 0x01,
  exists: 0x02,
  tooBig: 0x03,
  invalid: 0x04,
  notStored: 0x05,
  badCounter: 0x06,
  notMyVbucket: 0x07,
  noBucket: 0x08,
  locked: 0x09,
  notLocked: 0x0e,
  authError: 0x20,
  authContinue: 0x21,
  noAccess: 0x24,
  bucketSizeLimit: 0x35,
  residentRatio: 0x36,
  dataSize: 0x37,
  diskSpace: 0x38,
  unknownFrameInfo: 0x80,
  unknownCommand: 0x81,
  noMemory: 0x82,
  notSupported: 0x83,
  internal: 0x84,
  busy: 0x85,
  temporaryFailure: 0x86,
  xattrInvalid: 0x87,
  unknownCollection: 0x88,
  unknownScope: 0x8c,
  durabilityInvalid: 0xa0,
  durabilityImpossible: 0xa1,
  syncWriteInProgress: 0xa2,
  syncWriteAmbiguous: 0xa3,
  scanHasMore: 0xa6,
  scanComplete: 0xa7,
  scanOfOtherHistory: 0xa8,
  pathNotFound: 0xc0,
  pathMismatch: 0xc1,
  pathInvalid: 0xc2,
  pathTooBig: 0xc3,
  documentTooDeep: 0xc4,
  valueInvalid: 0xc5,
  notJson: 0xc6,
  numberTooBig: 0xc7,
  deltaInvalid: 0xc8,
  pathExists: 0xc9,
  valueTooDeep: 0xca,
  invalidCombination: 0xcb,
  somePathFailed: 0xcc,
  okOnTombstone: 0xcd,
  xattrFlagCombination: 0xce,
  xattrKeyCombination: 0xcf,
  xattrUnknownMacro: 0xd0,
  xattrUnknownVirtual: 0xd1,
  xattrVirtual: 0xd2,
  somePathFailedOnTombstone: 0xd3,
  xattrOrder: 0xd4,
  xattrUnknownVirtualMacro: 0xd5,
  reviveOfLive: 0xd6,
  bodyOnTombstone: 0xd7,
} as const;

/** Document commands by opcode, under the names of the SDK methods that send them. */
export const OPERATION_NAMES = {
  0x00: 'get',
  0x01: 'upsert',
  0x02: 'insert',
  0x03: 'replace',
  0x04: 'remove',
  0x05: 'increment',
  0x06: 'decrement',
  0x0e: 'append',
  0x0f: 'prepend',
  0x1c: 'touch',
  0x1d: 'getAndTouch',
  0x83: 'getReplica',
  0x94: 'getAndLock',
  0x95: 'unlock',
  0xa0: 'exists',
  0xd0: 'lookupIn',
  0xd1: 'mutateIn',
} as const;

/** A document command, named after the SDK method that sends it. */
export type Operation = (typeof OPERATION_NAMES)[keyof typeof OPERATION_NAMES];

export const MAX_CAS = 0xffff_ffff_ffff_ffffn;
export const MAX_VALUE_BYTES = 20 * 1024 * 1024;
export const MAX_SYSTEM_XATTR_BYTES = 1024 * 1024;
export const DATATYPE_JSON = 0x01;
export const DATATYPE_XATTR = 0x04;

export interface Frame {
  opcode: number;
  vbucket: number;
  opaque: number;
  cas: bigint;
  framing: Buffer;
  extras: Buffer;
  key: Buffer;
  value: Buffer;
}

export interface Reply {
  status: number;
  cas?: bigint;
  datatype?: number;
  extras?: Buffer;
  value?: Buffer;
  /** The reply must wait for this durable write. */
  pending?: PendingWrite;
}

/** Ends a command with an error status. Not an `Error`: a stack trace for each miss would be slow. */
export class Refusal {
  constructor(readonly status: number) {}
}

export function refuse(status: number): never {
  throw new Refusal(status);
}

/** Runs a command and turns its refusal, if any, into a reply. */
export function attempt(command: () => Reply): Reply {
  try {
    return command();
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}

/** Big-endian unsigned integers, each given as `[bytes, value]`. */
export function pack(...fields: [1 | 2 | 4 | 8, number | bigint][]): Buffer {
  const buffer = Buffer.allocUnsafe(fields.reduce((sum, [size]) => sum + size, 0));
  let at = 0;
  for (const [size, value] of fields) {
    at =
      size === 8 ? buffer.writeBigUInt64BE(BigInt(value), at) : buffer.writeUIntBE(Number(value), at, size);
  }
  return buffer;
}
