/**
 * Taking and releasing the claims on values.
 *
 * A claim is live only while its owner exists and has the value. Anything else is debris that the next taker may
 * clear, but the owner may be about to get the value, by a write that is still on its way. Two rules make that safe.
 * Whoever is about to give a document a value writes the claim after learning the document's CAS, even if the
 * claim names it already. And whoever clears a claim notes its CAS first, then reads the owner and rewrites it.
 * The writer then either came before that rewrite and fails on the owner's CAS, or came after the note and has
 * changed the claim's CAS.
 */
import { BlockedError } from '../core/errors/classes';
import { isTaken } from '../core/errors/classify';
import { nameOf } from '../core/errors/kinds';
import { log } from '../core/log';
import { now } from '../core/waiting';
import { CollisionError } from '../landlord/errors';
import { wouldBeFinished } from './expiry';
import type { MaxTtlWatch } from './max-ttl';
import type { Schema, Value, Values } from './schema';
import { allOf, type Storage, type StoredClaim, type Version } from './storage';

/** A value that another document has. */
export interface Duplicate {
  /** The document that wants the value. */
  key: string;
  field: string;
  /** After `normalize`. */
  value: string;
  /** The document that has it. */
  owner: string;
}

/** Milliseconds for which a taker waits to see how an owner's unfinished call turns out. */
export const OWNER_WAIT = { update: 25, insert: 100, insertOfLaterKey: 500 };

/** What an owner says about a claim. */
type OwnerState =
  | { is: 'missing' }
  | { is: 'unfinished'; hasValue: boolean }
  | { is: 'finished'; hasValue: boolean; version: Version };

const isLive = (ownerState: OwnerState): boolean => ownerState.is !== 'missing' && ownerState.hasValue;

export function collision(duplicates: Duplicate[], takenKeys: string[]): CollisionError {
  return new CollisionError(takenKeys, [...new Set(duplicates.map(({ field }) => field))]);
}

export class Claims {
  constructor(
    readonly storage: Storage,
    readonly schema: Schema,
    private readonly maxTtl: MaxTtlWatch,
  ) {}

  /** The same for a call with other options. */
  through(storage: Storage): Claims {
    return new Claims(storage, this.schema, this.maxTtl);
  }

  /**
   * Takes the claims side by side, and gives the values that others have, by the key of their claims.
   * Each claim that it gets is put in `held`, even if another fails.
   */
  take(
    key: string,
    values: Values,
    held = new Map<string, StoredClaim>(),
    concurrency?: number,
  ): Promise<Map<string, Duplicate>> {
    const ownerOf = async (value: Value): Promise<string | undefined> => {
      const outcome = await this.#takeOne(key, value);
      if (typeof outcome === 'string') return outcome;
      held.set(outcome.key, outcome);
      return undefined;
    };
    return this.#duplicates(key, values, ownerOf, concurrency);
  }

  /** Fails if the collection has a maxTTL. */
  checkNoMaxTtl(): Promise<void> {
    return this.maxTtl.check(this.storage, `${this.schema.prefix}#maxTTL`);
  }

  /** Takes them all, or fails with a collision. */
  async require(key: string, values: Values, held?: Map<string, StoredClaim>): Promise<void> {
    const duplicates = await this.take(key, values, held);
    if (duplicates.size) throw collision([...duplicates.values()], [...duplicates.keys()]);
  }

  /** Gives the values that others have, and writes nothing. */
  check(key: string, values: Values): Promise<Map<string, Duplicate>> {
    return this.#duplicates(key, values, async (value) => {
      const owner = (await this.storage.readClaim(value.claimKey))?.owner;
      return owner && owner !== key && isLive(await this.#readOwnerState(owner, value)) ? owner : undefined;
    });
  }

  /** Those of these claims that name the document, to be freed after its next write. */
  async held(key: string, values: Values): Promise<StoredClaim[]> {
    const claims = await this.storage.each([...values.keys()], (claimKey) =>
      this.storage.readClaim(claimKey),
    );
    // One that cannot be read stays as debris, which is no reason to fail the write.
    return claims.filter((claim): claim is StoredClaim => (claim as StoredClaim | undefined)?.owner === key);
  }

  /** Removes claims that were read before a successful write of their owner, which has fenced them. */
  free(claims: StoredClaim[]): Promise<void> {
    const byKey = new Map(claims.map((claim) => [claim.key, claim]));
    return this.#cleanUp([...byKey.keys()], (claimKey) =>
      this.storage.removeClaim(byKey.get(claimKey) as StoredClaim),
    );
  }

  /** Gives up claims after a failure. Another call on the same document may rely on one, so each is judged first. */
  release(key: string, values: Values): Promise<void> {
    if (this.storage.signal) return this.through(this.storage.withoutSignal).release(key, values);
    return this.#cleanUp([...values.keys()], async (claimKey) => {
      const claim = await this.storage.readClaim(claimKey);
      if (claim?.owner !== key) return;
      const ownerState = await this.#readOwnerState(key, values.get(claimKey) as Value);
      // A claim that stays blocks nobody, so it is no reason to hide a document that is about to expire.
      if (isLive(ownerState) || (ownerState.is === 'finished' && !this.#survivesRewrite(ownerState.version)))
        return;
      await this.#blockPendingWrites(key, ownerState);
      await this.storage.removeClaim(claim);
    });
  }

  /** Gives the other document that has the value, or else our claim. */
  #takeOne(key: string, value: Value): Promise<string | StoredClaim> {
    const { claimKey } = value;
    let watched: { owner: string; since: number } | undefined;
    return this.storage.retrying('claim', claimKey, async () => {
      try {
        return await this.maxTtl.writeClaim(this.storage, claimKey, key);
      } catch (error) {
        if (!isTaken(error)) throw error;
      }
      const claim = await this.storage.readClaim(claimKey, true);
      if (!claim) throw new BlockedError('the claim on a value kept changing hands');
      if (claim.owner !== key) {
        const ownerState = await this.#readOwnerState(claim.owner, value);
        const isFirstLook = watched?.owner !== claim.owner;
        if (isFirstLook || !watched) watched = { owner: claim.owner, since: now() };
        const waitLimit = waitLimitFor(ownerState, key < claim.owner);
        if (waitLimit > 0 && (isFirstLook || now() - watched.since < waitLimit))
          throw new BlockedError('another call that wants the same value has not finished');
        if (isLive(ownerState)) return claim.owner;
        await this.#blockPendingWrites(claim.owner, ownerState);
      }
      return this.maxTtl.writeClaim(this.storage, claimKey, key, claim);
    });
  }

  async #readOwnerState(owner: string, value: Value): Promise<OwnerState> {
    const version = await this.storage.readDocument(this.storage.operations.key(owner));
    if (!version) return { is: 'missing' };
    const hasValue = this.schema.mayHave(owner, version.value, this.storage.transcoder, value);
    return version.isFinished ? { is: 'finished', hasValue, version } : { is: 'unfinished', hasValue };
  }

  #survivesRewrite({ expiryTime, clock }: Version): boolean {
    return wouldBeFinished(expiryTime, clock ? clock.now * 1000 : Date.now(), this.storage.settings.ttl);
  }

  /** Makes sure that no write which is on its way can give the owner the value. */
  async #blockPendingWrites(owner: string, ownerState: OwnerState): Promise<void> {
    // An unfinished document can only be confirmed as it is.
    if (ownerState.is === 'missing') await this.storage.requireMissing(owner);
    if (ownerState.is === 'finished') await this.storage.bumpCas(owner, ownerState.version);
  }

  async #duplicates(
    key: string,
    values: Values,
    otherOwner: (value: Value) => Promise<string | undefined>,
    concurrency?: number,
  ): Promise<Map<string, Duplicate>> {
    const work = (claimKey: string): Promise<string | undefined> => otherOwner(values.get(claimKey) as Value);
    const owners = allOf(await this.storage.each([...values.keys()], work, concurrency));
    const duplicates = new Map<string, Duplicate>();
    [...values.values()].forEach(({ field, value, claimKey }, place) => {
      const owner = owners[place];
      if (owner !== undefined) duplicates.set(claimKey, { key, field, value, owner });
    });
    return duplicates;
  }

  /** Best effort: a claim that stays is debris, and blocks nobody. */
  async #cleanUp(claimKeys: string[], step: (claimKey: string) => Promise<void>): Promise<void> {
    await this.storage.each(claimKeys, (claimKey) =>
      this.storage
        .retrying('release', claimKey, () => step(claimKey))
        .catch((error: unknown) => {
          log('claim %j stays: %s', claimKey, nameOf(error));
          throw error;
        }),
    );
  }
}

/**
 * Fencing an `update` at once would let two of them undo each other for ever, and giving way to an `insert` at once
 * would fail us for a rival that is about to fail too. Of two inserts that wait for each other, one must stop first.
 */
function waitLimitFor(ownerState: OwnerState, outranksOwner: boolean): number {
  if (ownerState.is === 'finished' && !ownerState.hasValue) return OWNER_WAIT.update;
  if (ownerState.is === 'unfinished' && ownerState.hasValue)
    return outranksOwner ? OWNER_WAIT.insertOfLaterKey : OWNER_WAIT.insert;
  return 0;
}
