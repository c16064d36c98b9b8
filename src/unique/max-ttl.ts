/**
 * Detects a maxTTL, under which the server would expire the claims. It shows only in the expiry of a new
 * document.
 */
import { BlockedError, StewardError } from '../core/errors/classes';
import { digitsOf } from '../core/sdk-internals';
import { now } from '../core/waiting';
import type { Storage, StoredClaim } from './storage';

/** After one new claim had no expiry, we skip the check for this many milliseconds. */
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
    // A permanent claim stays permanent even under a maxTTL. So this write is safe, and would not reveal one.
    if (existing && !existing.expires) return storage.writeClaim(key, owner, existing);
    if (!existing && now() < this.#trustedUntil) return storage.writeClaim(key, owner);
    // A read that is sent right after the write usually sees it, and then costs no extra round trip.
    const [claim, early] = await Promise.all([
      storage.writeClaim(key, owner, existing),
      storage.readWithExpiry(key).catch(() => undefined),
    ]);
    const found = early && digitsOf(early.cas) === claim.cas ? early : await storage.readWithExpiry(key);
    if (!found) throw new BlockedError('the claim on a value kept being removed');
    this.#trustedUntil = found.expiryTime ? -Infinity : now() + TRUST;
    if (!found.expiryTime) return claim;
    // A claim that existed before may protect a document's value, so we leave it for as long as it lasts.
    if (!existing) await storage.withoutSignal.removeClaim(claim).catch(() => {});
    throw new MaxTtlError();
  }

  /**
   * Fails under a maxTTL. It writes and removes a trial claim, because existing claims would not reveal one.
   */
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
