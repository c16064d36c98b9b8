/** Extended attributes. A document's are kept as the text of one JSON object, so that paths work on them as on a body. */
import type { Clock } from '../../clock';
import { refuse, Status } from '../../wire/protocol';
import type { Document } from '../vbucket';
import { bytesOf, isJson, membersOf, rootOf } from './json';

export const NO_ATTRIBUTES = '{}';

const namesIn = (xattrs: string): string[] =>
  [...membersOf(xattrs, rootOf(xattrs))].map(({ name = '' }) => name);

/**
 * The attributes whose names start with an underscore. They stay on the tombstone when the document is
 * removed.
 */
export function systemAttributes(xattrs = NO_ATTRIBUTES): string {
  if (xattrs === NO_ATTRIBUTES) return xattrs;
  const kept = [...membersOf(xattrs, rootOf(xattrs))].filter(({ name }) => name?.startsWith('_'));
  return `{${kept.map(({ from, end }) => xattrs.slice(from, end)).join(',')}}`;
}

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

const hex = (value: number | bigint, digits = 16): string => `0x${value.toString(16).padStart(digits, '0')}`;

const crc32c = (bytes: Buffer): string =>
  hex(~bytes.reduce((crc, byte) => (crc >>> 8) ^ (CRC_TABLE[(crc ^ byte) & 0xff] as number), ~0) >>> 0, 8);

/** The value of the virtual attribute `$document`. */
export function describe(document: Document, visibleCas: bigint): Record<string, unknown> {
  const { value, xattrs = NO_ATTRIBUTES } = document;
  return {
    CAS: hex(visibleCas),
    vbucket_uuid: hex(document.vbucket.uuid),
    seqno: hex(document.seqno),
    revid: String(document.revision),
    exptime: document.expiry,
    flags: document.flags,
    value_bytes: value.length,
    value_crc32c: crc32c(value),
    datatype:
      xattrs === NO_ATTRIBUTES
        ? [isJson(value) ? 'json' : 'raw']
        : [...(isJson(value) ? ['json'] : []), 'xattr'],
    deleted: document.deleted,
    last_modified: String(document.cas / 1_000_000_000n),
  };
}

/** The object that a lookup of a virtual attribute runs on. */
export function virtualAttribute(name: string, document: Document, visibleCas: bigint, clock: Clock): string {
  const value = {
    $document: () => describe(document, visibleCas),
    $XTOC: () => namesIn(document.xattrs ?? NO_ATTRIBUTES),
    $vbucket: () => ({ HLC: clock.hybridTime() }),
  }[name];
  return JSON.stringify({ [name]: value?.() ?? refuse(Status.xattrUnknownVirtual) });
}

/** The write that a macro is part of. */
export interface Mutation {
  cas: bigint;
  seqno: number;
  body: () => string;
  /** The value of `$document` before the write. */
  before: () => Record<string, unknown>;
}

const MACRO = /^"\$\{(?:Mutation\.(CAS|seqno|value_crc32c)|\$document(?:\.(\w+))?)\}"$/;

/** Returns a function that expands the macro to JSON for a write. Refuses an unknown macro. */
export function parseMacro(value: string): (mutation: Mutation) => string {
  const [, own, field] = MACRO.exec(value) ?? refuse(Status.xattrUnknownMacro);
  return ({ cas, seqno, body, before }) => {
    // Only here, the CAS has its bytes reversed, which is how the server stores it.
    if (own === 'CAS') return `"0x${Buffer.from(hex(cas).slice(2), 'hex').reverse().toString('hex')}"`;
    if (own) return `"${own === 'seqno' ? hex(seqno) : crc32c(bytesOf(body()))}"`;
    const document = before();
    if (field && !Object.hasOwn(document, field)) refuse(Status.xattrUnknownVirtualMacro);
    return JSON.stringify(field ? document[field] : document);
  };
}
