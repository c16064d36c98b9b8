/** A lease as text, for a later request. This is a stored format. */
import { createHash } from 'node:crypto';
import type { Encoded } from '../../core/documents/encoding';
import { asInputError, checkCas, checkKey, checkString, checkWhole } from '../../core/input/checks';

const VERSION = 1;

export interface Ticket {
  ttl: number;
  /** In the lease's order, so that every holder of the ticket takes the same one for the first. */
  keys: [key: string, cas: string, digest: string][];
}

/** Lets a later request recognise the bytes, though the ticket holds no values. */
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
    // Decoding skips what is not base64, so only writing it again shows that nothing was added or cut.
    const isWhole = writeTicket(ticket) === text && new Set(keys.map(([key]) => key)).size === keys.length;
    if (isWhole && ttl > 0) return ticket;
  } catch {
    // Whoever has a ticket can use it, so the error does not quote it.
  }
  const cause =
    typeof version === 'number' && version !== VERSION
      ? `of format ${version}, which this release cannot read`
      : 'malformed';
  throw asInputError(new TypeError(`ticket must be the text that lease.detach() gave; this one is ${cause}`));
}
