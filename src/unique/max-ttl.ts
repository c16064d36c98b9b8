/** Under a maxTTL the server would expire the claims. Only the expiry of a claim that was just written shows one. */
import { BlockedError, StewardError } from '../core/errors/classes';
import { digitsOf } from '../core/sdk-internals';
import { now } from '../core/waiting';
import type { Storage, StoredClaim } from './storage';

/** Milliseconds for which one claim without an expiry speaks for the next. */
const TRUST = 60_000;

export class MaxTtlError extends StewardError {
  constructor() {
    super(
      'a UniqueIndex cannot be kept in a bucket or collection with a maxTTL, which would expire its claims',
    );
  }
}

export class MaxTtlWatch {
  #trustedUntil = -Infinity;

  /** Writes a claim, and fails if the server gave it an expiry. */
  async writeClaim(storage: Storage, key: string, owner: string, cas?: string): Promise<StoredClaim> {
    if (now() < this.#trustedUntil) return storage.writeClaim(key, owner, cas);
    // Sent right behind the write, the read mostly sees it, and then costs no round trip.
    const [claim, early] = await Promise.all([
      storage.writeClaim(key, owner, cas),
      storage.readWithExpiry(key).catch(() => undefined),
    ]);
    const found = early && digitsOf(early.cas) === claim.cas ? early : await storage.readWithExpiry(key);
    if (!found) throw new BlockedError('the claim on a value kept being removed');
    if (found.expiryTime) {
      // One that was there before may guard a value, which it should do for as long as it can.
      if (!cas) await storage.regardless.removeClaim(claim).catch(() => {});
      throw new MaxTtlError();
    }
    this.#trustedUntil = now() + TRUST;
    return claim;
  }
}
