import type { Bucket } from '../bucket';
import { isJson, parse, stringify, type Json } from './json';
import { impliedRoot, LOOKUPS, MUTATIONS, type Spec } from './paths';
import { attempt, pack, refuse, Status, type Reply } from '../../wire/protocol';
import type { DocumentRequest } from '../../wire/request';
import type { Document } from '../vbucket';

const WHOLE = { get: 0x00, set: 0x01, delete: 0x04 };
const PathFlag = { createParents: 0x01, xattr: 0x04 };
const DocumentFlag = { upsert: 0x01, insert: 0x02 };
const MAX_SPECS = 16;
const MAX_PATH_BYTES = 1024;

interface WireSpec extends Spec {
  xattr: boolean;
}

function decodeSpecs(bytes: Buffer, withValues: boolean): WireSpec[] {
  const specs: WireSpec[] = [];
  for (let at = 0; at < bytes.length;) {
    const pathAt = at + (withValues ? 8 : 4);
    if (pathAt > bytes.length) refuse(Status.invalid);
    const valueAt = pathAt + bytes.readUInt16BE(at + 2);
    const end = valueAt + (withValues ? bytes.readUInt32BE(at + 4) : 0);
    if (end > bytes.length || valueAt - pathAt > MAX_PATH_BYTES) refuse(Status.invalid);
    const flags = bytes.readUInt8(at + 1);
    const spec = {
      opcode: bytes.readUInt8(at),
      path: bytes.toString('utf8', pathAt, valueAt),
      value: bytes.toString('utf8', valueAt, end),
      createParents: (flags & PathFlag.createParents) !== 0,
      xattr: (flags & PathFlag.xattr) !== 0,
    };
    if (spec.xattr && specs.at(-1)?.xattr === false) refuse(Status.xattrOrder);
    // No extended attributes are stored here.
    if (spec.xattr && (withValues || !/^\$document($|\.)/.test(spec.path))) refuse(Status.notSupported);
    const whole = withValues ? [WHOLE.set, WHOLE.delete] : [WHOLE.get];
    const known = whole.includes(spec.opcode) || spec.opcode in (withValues ? MUTATIONS : LOOKUPS);
    if (!known) refuse(Status.invalidCombination);
    specs.push(spec);
    at = end;
  }
  if (specs.length === 0 || specs.length > MAX_SPECS) refuse(Status.invalidCombination);
  return specs;
}

function crc32c(bytes: Buffer): number {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return ~crc >>> 0;
}

function virtualAttributes(bucket: Bucket, request: DocumentRequest, document: Document): string {
  const hex = (value: number | bigint, digits = 16): string =>
    `0x${value.toString(16).padStart(digits, '0')}`;
  return JSON.stringify({
    $document: {
      CAS: hex(bucket.visibleCas(document)),
      vbucket_uuid: hex(bucket.vbucketOf(request).uuid),
      seqno: hex(document.seqno),
      revid: String(document.revision),
      exptime: document.expiry,
      flags: document.flags,
      value_bytes: document.value.length,
      value_crc32c: hex(crc32c(document.value), 8),
      datatype: [isJson(document.value) ? 'json' : 'raw'],
      deleted: false,
      last_modified: String(document.cas / 1_000_000_000n),
    },
  });
}

const tree = (source: Buffer | string): Json => parse(source) ?? refuse(Status.notJson);
const success = (text: string | void): Reply => ({ status: Status.ok, value: Buffer.from(text ?? '') });

export function lookupIn(bucket: Bucket, request: DocumentRequest): Reply {
  const { extras, value, cas } = request.frame;
  if (extras[0]) refuse(Status.notSupported);
  const specs = decodeSpecs(value, false);
  const document = bucket.find(request) ?? refuse(Status.notFound);
  if (cas !== 0n && cas !== bucket.visibleCas(document)) refuse(Status.exists);

  const results = specs.map((spec) =>
    attempt(() => {
      if (spec.opcode === WHOLE.get) {
        return document.value.length
          ? { status: Status.ok, value: document.value }
          : refuse(Status.pathNotFound);
      }
      const root = tree(spec.xattr ? virtualAttributes(bucket, request, document) : document.value);
      return success(LOOKUPS[spec.opcode]?.(root, spec));
    }),
  );
  return {
    status: results.every(({ status }) => status === Status.ok) ? Status.ok : Status.somePathFailed,
    cas: bucket.visibleCas(document),
    value: Buffer.concat(
      results.flatMap(({ status, value = Buffer.alloc(0) }) => [pack([2, status], [4, value.length]), value]),
    ),
  };
}

export function mutateIn(bucket: Bucket, request: DocumentRequest): Reply {
  const { extras, value, cas } = request.frame;
  const flags = extras.length % 4 === 1 ? extras.readUInt8(extras.length - 1) : 0;
  if (flags > (DocumentFlag.upsert | DocumentFlag.insert)) refuse(Status.notSupported);
  if (flags & DocumentFlag.insert && (cas !== 0n || flags & DocumentFlag.upsert)) refuse(Status.invalid);
  const specs = decodeSpecs(value, true);
  const current = bucket.find(request);
  if (!current && (flags === 0 || cas !== 0n)) refuse(Status.notFound);
  if (current && flags & DocumentFlag.insert) refuse(Status.exists);
  // A wrong CAS wins over a path error, and a path error over a lock.
  if (current && !bucket.isLocked(current)) bucket.guard(current, request);

  let body = current?.value.toString() ?? impliedRoot(specs[0] as Spec);
  const results: Buffer[] = [];
  for (const [index, spec] of specs.entries()) {
    const { status, value } = attempt(() => {
      if (spec.opcode === WHOLE.set) body = spec.value;
      const mutate = MUTATIONS[spec.opcode];
      if (!mutate) return success();
      const root = tree(body);
      const result = mutate(root, { ...spec, createParents: spec.createParents || flags !== 0 });
      body = stringify(root);
      return success(result);
    });
    if (status !== Status.ok) return { status: Status.somePathFailed, value: pack([1, index], [2, status]) };
    if (value?.length) results.push(pack([1, index], [2, status], [4, value.length]), value);
  }

  if (current) bucket.guard(current, request);
  if (specs.some(({ opcode }) => opcode === WHOLE.delete)) return bucket.delete(request);
  const asked = extras.length >= 4 ? extras.readUInt32BE(0) : 0;
  const content = {
    value: Buffer.from(body),
    flags: current?.flags ?? 0,
    expiry: current && request.preserveExpiry ? current.expiry : bucket.absoluteExpiry(asked),
  };
  return { ...bucket.store(request, content), value: Buffer.concat(results) };
}
