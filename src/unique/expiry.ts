/** An expiry marks an unfinished document, unless it is too long to be that of an `insert`. */
import { StewardError } from '../core/errors/classes';
import { FIRST_TIMESTAMP, outOfRange } from '../core/input/checks';
import { digitsOf, type Cas } from '../core/sdk-internals';

/** Milliseconds past `ttl` up to which an expiry still counts as that of an `insert`. All releases must agree on it. */
const SLACK = 10_000;
/** The server adds whole seconds of uptime to a start in whole seconds, so an expiry can come out this much shorter than was asked. */
const ROUNDING = 2000;

/** A CAS is the time of its write in nanoseconds, unless the vbucket's clock is ahead. This gives Unix milliseconds. */
export const timeOf = (cas: Cas | string): number => Number(digitsOf(cas as Cas)) / 1e6;

/** Both times are the server's, so every process judges a version alike. `expiryTime` is in Unix seconds. */
export const isFinished = (expiryTime: number, writtenAt: number, ttl: number): boolean =>
  expiryTime === 0 || expiryTime * 1000 - writtenAt > ttl + SLACK;

/** Whether a version with this expiry that is written at about this time would count as finished. */
export const wouldBeFinished = (expiryTime: number, writtenAt: number, ttl: number): boolean =>
  isFinished(expiryTime, writtenAt + ROUNDING, ttl);

/** The expiry in Unix seconds that a write at this time gets for a checked `expiry`. */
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

/** Refuses a checked expiry with which a document would count as unfinished. */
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
