/** Under a maxTTL the server would expire the claims. Only the expiry of a document that was just written shows one. */
import { BlockedError, StewardError } from '../core/errors/classes';
import { digitsOf } from '../core/sdk-internals';
import { now } from '../core/waiting';
import type { Storage, StoredClaim } from './storage';

/** Milliseconds for which one new claim without an expiry speaks for the next. */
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

  /** Creates a claim, or replaces `existing`. Fails if the claim then has an expiry. */
  async writeClaim(
    storage: Storage,
    key: string,
    owner: string,
    existing?: StoredClaim,
  ): Promise<StoredClaim> {
    // A permanent claim stays permanent, whatever the maxTTL. So it is safe, and says nothing about one.
    if (existing && !existing.expires) return storage.writeClaim(key, owner, existing);
    if (!existing && now() < this.#trustedUntil) return storage.writeClaim(key, owner);
    // Sent right behind the write, the read mostly sees it, and then costs no round trip.
    const [claim, early] = await Promise.all([
      storage.writeClaim(key, owner, existing),
      storage.readWithExpiry(key).catch(() => undefined),
    ]);
    const found = early && digitsOf(early.cas) === claim.cas ? early : await storage.readWithExpiry(key);
    if (!found) throw new BlockedError('the claim on a value kept being removed');
    this.#trustedUntil = found.expiryTime ? -Infinity : now() + TRUST;
    if (!found.expiryTime) return claim;
    // One that was there before may guard a value, which it should do for as long as it can.
    if (!existing) await storage.withoutSignal.removeClaim(claim).catch(() => {});
    throw new MaxTtlError();
  }

  /** Fails under a maxTTL. It writes and removes a claim of its own, since those that exist would not show one. */
  async check(storage: Storage, key: string): Promise<void> {
    this.#trustedUntil = -Infinity;
    const claim = await storage.retrying('claim', key, async () =>
      this.writeClaim(
        storage,
        key,
        key,
        await storage.readClaim(key).then((left) => left && { ...left, expires: true }),
      ),
    );
    await storage.withoutSignal.removeClaim(claim).catch(() => {});
  }
}
