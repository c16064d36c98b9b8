/** A ticket is a lease in the form of text. This is a stored format, which every later release must read. */
import { createHash } from 'node:crypto';
import type { Encoded } from '../../core/documents/encoding';
import { asInputError, checkCas, checkKey, checkString, checkWhole } from '../../core/input/checks';

const VERSION = 1;

export interface Ticket {
  ttl: number;
  /** In the lease's order, so that all holders of the ticket agree on which key is the first. */
  keys: [key: string, cas: string, digest: string][];
}

/** A ticket contains no values. This digest lets a later request recognize a document's bytes. */
export const digestOf = ({ bytes }: Encoded): string =>
  createHash('sha256').update(bytes).digest('base64url').slice(0, 16);

export const writeTicket = ({ ttl, keys }: Ticket): string =>
  Buffer.from(JSON.stringify({ v: VERSION, ttl, keys })).toString('base64url');

export function readTicket(given: unknown): Ticket {
  const text = checkString('ticket', given);
  let version: unknown;
  try {
    const { v, ttl, keys } = JSON.parse(Buffer.from(text, 'base64url').toString()) as Ticket & { v: unknown };
    version = v;
    const ticket: Ticket = {
      ttl: checkWhole('ttl', ttl),
      keys: keys.map(([key, cas, digest]) => [
        checkKey(key, 250),
        checkCas('cas', cas),
        checkString('digest', digest),
      ]),
    };
    // Base64 decoding skips invalid characters. Only encoding the ticket again shows that nothing was added
    // or cut.
    const isWhole = writeTicket(ticket) === text && new Set(keys.map(([key]) => key)).size === keys.length;
    if (isWhole && ttl > 0) return ticket;
  } catch {
    // Anybody who has a ticket can use it, so the error must not quote it.
  }
  const cause =
    typeof version === 'number' && version !== VERSION
      ? `of format ${version}, which this release cannot read`
      : 'malformed';
  throw asInputError(new TypeError(`ticket must be the text that lease.detach() gave; this one is ${cause}`));
}
