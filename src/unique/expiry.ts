/** An expiry marks an unfinished document, unless it is too long to be that of an `insert`. */
import { FIRST_TIMESTAMP, outOfRange } from '../core/input/checks';
import { digitsOf, type Cas } from '../core/sdk-internals';

/** Milliseconds past `ttl` up to which an expiry still counts as that of an `insert`. All releases must agree on it. */
const SLACK = 10_000;
/** The server adds whole seconds of uptime to a start in whole seconds, so an expiry can come out this much shorter than was asked. */
const ROUNDING = 2000;

/** Both times are the server's, so every process judges a version alike. A CAS is the time of its write, in nanoseconds. */
export const isFinished = (expiryTime: number, cas: Cas, ttl: number): boolean =>
  expiryTime === 0 || expiryTime * 1000 - Number(digitsOf(cas)) / 1e6 > ttl + SLACK;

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
