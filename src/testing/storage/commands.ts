import type { Bucket } from './bucket';
import { isBefore } from '../cluster';
import { isJson } from './subdocument/json';
import {
  DATATYPE_JSON,
  DATATYPE_XATTR,
  MAX_CAS,
  pack,
  refuse,
  Status,
  type Operation,
  type Reply,
} from '../wire/protocol';
import type { DocumentRequest } from '../wire/request';
import { NO_ATTRIBUTES } from './subdocument/attributes';
import { lookupIn } from './subdocument/lookup';
import { mutateIn } from './subdocument/mutate';
import type { Document } from './vbucket';

type Command = (bucket: Bucket, request: DocumentRequest) => Reply;

const DEFAULT_LOCK_SECONDS = 15;
const MAX_LOCK_SECONDS = 30;
const DO_NOT_CREATE = 0xffff_ffff;

const existing = (bucket: Bucket, request: DocumentRequest): Document =>
  bucket.find(request) ?? refuse(Status.notFound);

function writable(bucket: Bucket, request: DocumentRequest): Document {
  const document = existing(bucket, request);
  bucket.guard(document, request);
  return document;
}

function read({ flags, value }: Document, cas: bigint): Reply {
  return { status: Status.ok, cas, extras: pack([4, flags]), value };
}

const get: Command = (bucket, request) => {
  const document = bucket.find(request);
  // Misses are common, so we avoid the cost of a throw.
  return document ? read(document, bucket.visibleCas(document)) : { status: Status.notFound };
};

const exists: Command = (bucket, request) => {
  const document = bucket.latest(request) ?? refuse(Status.notFound);
  const deleted = bucket.find(request) ? 0 : 1;
  const datatype =
    (isJson(document.value) ? DATATYPE_JSON : 0) | (document.xattrs === NO_ATTRIBUTES ? 0 : DATATYPE_XATTR);
  return {
    status: Status.ok,
    cas: deleted ? document.cas : bucket.visibleCas(document),
    extras: pack(
      [4, deleted],
      [4, document.flags],
      [4, document.expiry],
      [8, document.revision],
      [1, datatype],
    ),
  };
};

const store: Command = (bucket, request) => {
  const { extras, value, cas } = request.frame;
  const current = bucket.find(request);
  if (request.op === 'insert') {
    if (current) refuse(Status.exists);
  } else if (current) {
    bucket.guard(current, request);
  } else if (request.op === 'replace' || cas !== 0n) {
    refuse(Status.notFound);
  }
  return bucket.store(request, {
    // A copy, or each document would keep a whole network chunk alive.
    value: Buffer.from(value),
    xattrs: current?.xattrs,
    flags: extras.readUInt32BE(0),
    expiry:
      current && request.preserveExpiry
        ? current.expiry
        : bucket.absoluteExpiry(request, extras.readUInt32BE(4)),
  });
};

const remove: Command = (bucket, request) => {
  return bucket.delete(request, writable(bucket, request).xattrs);
};

const concatenate: Command = (bucket, request) => {
  const current = bucket.find(request) ?? refuse(Status.notStored);
  bucket.guard(current, request);
  const parts = [current.value, request.frame.value];
  const value = Buffer.concat(request.op === 'append' ? parts : parts.reverse());
  return bucket.store(request, { ...current, value, expiry: bucket.absoluteExpiry(request, current.expiry) });
};

const count: Command = (bucket, request) => {
  const { extras } = request.frame;
  const current = bucket.find(request);
  const expiry = current?.expiry ?? extras.readUInt32BE(16);
  let next = extras.readBigUInt64BE(8);
  if (current) {
    const digits = /^\s*\+?(\d+)(?:\s|$)/.exec(current.value.toString('latin1'))?.[1];
    if (digits === undefined || BigInt(digits) > MAX_CAS) refuse(Status.badCounter);
    bucket.guard(current, request);
    const delta = extras.readBigUInt64BE(0);
    next = request.op === 'increment' ? BigInt.asUintN(64, BigInt(digits) + delta) : BigInt(digits) - delta;
    if (next < 0n) next = 0n;
  } else if (expiry === DO_NOT_CREATE) {
    refuse(Status.notFound);
  }
  const content = {
    value: Buffer.from(String(next)),
    xattrs: current?.xattrs,
    flags: current?.flags ?? 0,
    expiry: bucket.absoluteExpiry(request, expiry),
  };
  return { ...bucket.store(request, content), value: pack([8, next]) };
};

const touch: Command = (bucket, request) => {
  const current = writable(bucket, request);
  const expiry = bucket.absoluteExpiry(request, request.frame.extras.readUInt32BE(0));
  const { cas = current.cas } =
    expiry === current.expiry ? {} : bucket.store(request, { ...current, expiry });
  return request.op === 'touch' ? { status: Status.ok, cas } : read(current, cas);
};

const getAndLock: Command = (bucket, request) => {
  const document = writable(bucket, request);
  const asked = request.frame.extras.readUInt32BE(0);
  const seconds = asked === 0 || asked > MAX_LOCK_SECONDS ? DEFAULT_LOCK_SECONDS : asked;
  document.lock = { cas: bucket.clock.nextCas(), until: bucket.clock.now() + seconds };
  if (isBefore(request.version, '7.2.3')) document.cas = document.lock.cas;
  return read(document, document.lock.cas);
};

const unlock: Command = (bucket, request) => {
  const document = existing(bucket, request);
  if (!bucket.isLocked(document))
    refuse(isBefore(request.version, '7.6') ? Status.temporaryFailure : Status.notLocked);
  bucket.guard(document, request);
  document.lock = undefined;
  return { status: Status.ok };
};

interface Rule {
  run: Command;
  /** The permitted lengths of the extras. */
  extras: number[];
  cas: 'none' | 'optional' | 'required';
  durable?: true;
  /**
   * The command first reads the committed version, so it can answer while a durable write is pending. It is
   * refused only when it has something to store. Other commands are refused at once.
   */
  readsFirst?: true;
}

const RULES: Record<Operation, Rule> = {
  get: { run: get, extras: [0], cas: 'none', readsFirst: true },
  getReplica: { run: get, extras: [0], cas: 'none', readsFirst: true },
  exists: { run: exists, extras: [0, 1], cas: 'none', readsFirst: true },
  insert: { run: store, extras: [8], cas: 'none', durable: true },
  upsert: { run: store, extras: [8], cas: 'optional', durable: true },
  replace: { run: store, extras: [8], cas: 'optional', durable: true },
  remove: { run: remove, extras: [0], cas: 'optional', durable: true, readsFirst: true },
  append: { run: concatenate, extras: [0], cas: 'optional', durable: true, readsFirst: true },
  prepend: { run: concatenate, extras: [0], cas: 'optional', durable: true, readsFirst: true },
  increment: { run: count, extras: [20], cas: 'none', durable: true, readsFirst: true },
  decrement: { run: count, extras: [20], cas: 'none', durable: true, readsFirst: true },
  touch: { run: touch, extras: [4], cas: 'none' },
  getAndTouch: { run: touch, extras: [4], cas: 'none' },
  getAndLock: { run: getAndLock, extras: [4], cas: 'none' },
  unlock: { run: unlock, extras: [0], cas: 'required' },
  lookupIn: { run: lookupIn, extras: [0, 1], cas: 'optional', readsFirst: true },
  mutateIn: { run: mutateIn, extras: [0, 1, 4, 5, 8, 9], cas: 'optional', durable: true, readsFirst: true },
};

/** Validates a request as the server does before it looks at the document, then runs it. */
export const execute: Command = (bucket, request) => {
  const { frame, keyBytes, collectionId, durabilityLevel } = request;
  const rule = RULES[request.op];
  if (keyBytes < 1 || keyBytes > (collectionId === 0 ? 250 : 246)) refuse(Status.invalid);
  if (!rule.extras.includes(frame.extras.length)) refuse(Status.invalid);
  if (rule.cas === (frame.cas === 0n ? 'required' : 'none')) refuse(Status.invalid);
  if (!bucket.manifest.collection(collectionId)) refuse(Status.unknownCollection);
  if (durabilityLevel !== undefined) {
    if (!rule.durable) refuse(Status.notSupported);
    if (durabilityLevel < 1 || durabilityLevel > (bucket.settings.isEphemeral ? 1 : 3))
      refuse(Status.durabilityInvalid);
  }
  const vbucket = bucket.vbucketOf(request);
  if (rule.durable) request.durabilityLevel = Math.max(durabilityLevel ?? 0, bucket.settings.minimumLevel);
  if (request.durabilityLevel && !vbucket.canBeDurable) refuse(Status.durabilityImpossible);
  const readsFirst = rule.readsFirst || (request.op === 'replace' && frame.cas === 0n);
  if (!readsFirst && vbucket.isPending(request.id)) refuse(Status.syncWriteInProgress);
  return rule.run(bucket, request);
};
