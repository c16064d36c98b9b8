/**
 * An `insert` first writes its document with a short expiry. So a document with such a short expiry is
 * "unfinished".
 */
import { StewardError } from '../core/errors/classes';
import { FIRST_TIMESTAMP, outOfRange } from '../core/input/checks';
import { digitsOf, type Cas } from '../core/sdk-internals';

/**
 * An expiry of up to `ttl` plus this many milliseconds counts as short. All releases must use the same value.
 */
const SLACK = 10_000;
/**
 * The server rounds both its start time and its uptime to seconds, so a document can expire this many
 * milliseconds early.
 */
const ROUNDING = 2000;

/**
 * The time of a write in Unix milliseconds. A CAS is that time in nanoseconds, unless the vbucket's clock is
 * ahead.
 */
export const timeOf = (cas: Cas | string): number => Number(digitsOf(cas as Cas)) / 1e6;

/** Both times come from the server, so all processes agree on the answer. `expiryTime` is in Unix seconds. */
export const isFinished = (expiryTime: number, writtenAt: number, ttl: number): boolean =>
  expiryTime === 0 || expiryTime * 1000 - writtenAt > ttl + SLACK;

/** Whether a document with this expiry would count as finished if it were written at about this time. */
export const wouldBeFinished = (expiryTime: number, writtenAt: number, ttl: number): boolean =>
  isFinished(expiryTime, writtenAt + ROUNDING, ttl);

/**
 * The expiry in Unix seconds that a document gets if it is written at `time` with this checked `expiry`
 * option.
 */
export const expiryTimeOf = (expiry: number, time: number): number =>
  expiry === 0 || expiry >= FIRST_TIMESTAMP ? expiry : time / 1000 + expiry;

/** Refuses a write that would count as unfinished only because its CAS will be ahead of the real time. */
export function checkCasIsNotAhead(
  key: string,
  expiryTime: number,
  casTime: number,
  time: number,
  ttl: number,
): void {
  const isAhead = casTime - time > ROUNDING;
  if (!isAhead || wouldBeFinished(expiryTime, casTime, ttl) || !isFinished(expiryTime, time, ttl)) return;
  const seconds = Math.round((casTime - time) / 1000);
  throw new StewardError(
    `${JSON.stringify(key)} would count as an unfinished insert, because its CAS is ${seconds} seconds ahead of the ` +
      'clock, as after XDCR or a restore from a fast clock; give it no expiry, or one that is that much longer',
  );
}

/** Refuses an `expiry` so short that the document would count as unfinished. */
export function checkLongEnough(expiry: number | undefined, ttl: number): void {
  if (!expiry) return;
  const seconds = expiry < FIRST_TIMESTAMP ? expiry : expiry - Date.now() / 1000;
  const least = Math.ceil((ttl + SLACK + ROUNDING) / 1000);
  if (seconds < least)
    throw outOfRange(
      'expiry',
      `at least ${least} seconds away, or it would mark an unfinished insert`,
      expiry,
    );
}
