/** The requests that an index makes, on documents and on claims. */
import type { Transcoder } from 'couchbase';
import { isConflict, isSilence, isTransient, withVerdict } from '../core/errors/classify';
import { encode, VERBATIM, type Encoded } from '../core/documents/encoding';
import { ContentionError, StewardError } from '../core/errors/classes';
import { Failure, fanOut } from '../core/fan-out';
import { mismatch } from '../core/errors/legacy-codes';
import type { CheckedWrite } from '../core/input/options';
import { backoff, type Schedule } from '../core/retry';
import { digitsOf, isLockedCas, type Cas } from '../core/sdk-internals';
import { STANDARD } from '../core/documents/transcoder';
import { countdown } from '../core/waiting';
import { commit } from '../driver/atomic/commit';
import { missIsFine, type Operations } from '../driver/operations';
import type { WriteResult } from '../driver/types';

/** One version of an indexed document. */
export interface Version {
  stored: Encoded;
  cas: Cas;
  /** A document that still has an expiry belongs to an `insert` that has not finished, and may never. */
  isConfirmed: boolean;
}

export interface StoredClaim {
  key: string;
  owner: string;
  cas: string;
}

const TRANSIENT_ATTEMPTS = 5;
const SILENCES = 2;

export class Storage {
  constructor(
    readonly operations: Operations,
    private readonly write: CheckedWrite,
    readonly concurrency: number,
  ) {}

  get transcoder(): Transcoder {
    return this.write.transcoder ?? this.operations.transcoder;
  }

  async readDocument(key: string): Promise<Version | undefined> {
    const options = { ...this.write, withExpiry: true, transcoder: VERBATIM };
    const found = await this.operations.get<Encoded>(key, options).catch(missIsFine);
    return found && { stored: found.value, cas: found.cas, isConfirmed: found.expiryTime === 0 };
  }

  async readConfirmed(key: string): Promise<Version | undefined> {
    const version = await this.readDocument(key);
    return version?.isConfirmed ? version : undefined;
  }

  /** Replaces this version, or removes it. Any error but `AmbiguousWriteError` means that nothing was written. */
  async writeDocument(key: string, { cas }: Version, value: Encoded | undefined): Promise<WriteResult> {
    if (isLockedCas(cas)) throw mismatch();
    const patience = countdown(this.operations.config.atomicTimeout);
    return commit(this.operations, key, value, { ...this.write, cas: digitsOf(cas) }, () => patience() > 0);
  }

  requireMissing(key: string): Promise<void> {
    return this.operations.requireMissing(key, this.write);
  }

  async readClaim(key: string): Promise<StoredClaim | undefined> {
    const options = { timeout: this.write.timeout, parentSpan: this.write.parentSpan, transcoder: STANDARD };
    const found = await this.operations.get<{ owner?: unknown } | null>(key, options).catch(missIsFine);
    if (!found) return undefined;
    const owner = found.value?.owner;
    if (typeof owner !== 'string' || !owner)
      throw new StewardError(`${JSON.stringify(key)} is the key of a claim, but holds some other document`);
    return { key, owner, cas: digitsOf(found.cas) };
  }

  /** Inserts the claim, or with `cas` replaces it. */
  async writeClaim(key: string, owner: string, cas?: string): Promise<void> {
    const body = encode({ owner }, STANDARD);
    await this.operations.store(cas ? 'replace' : 'insert', key, body, { ...this.write, cas });
  }

  /** A claim that has been written since it was read is somebody's again, and stays. */
  async removeClaim({ key, cas }: StoredClaim): Promise<void> {
    await this.operations.remove(key, { ...this.write, cas }).catch((error: unknown) => {
      if (!isConflict(error)) throw error;
    });
  }

  /** Runs `work` for each key side by side. */
  each<T>(
    keys: string[],
    work: (key: string) => Promise<T>,
    concurrency = this.concurrency,
  ): Promise<(T | Failure)[]> {
    return fanOut(keys, work, { concurrency, probe: (key, timeout) => this.operations.probe(key, timeout) });
  }

  /** The waits after conflicts, from now until the driver's `atomicTimeout`. */
  conflictSchedule(operation: string, key: string): Schedule {
    const patience = countdown(this.operations.config.atomicTimeout);
    return (error, attempts) => {
      if (patience() > 0) return backoff(attempts, 2, 100);
      throw new ContentionError(key, attempts, 'other writers kept winning', error, operation);
    };
  }

  /**
   * Runs a step that is safe to repeat: again after each conflict until the deadline, and a few times after a
   * transient error. Such a step changes nothing that the caller can see, and its errors say so.
   */
  async persist<T>(operation: string, key: string, step: () => Promise<T>): Promise<T> {
    const afterConflict = this.conflictSchedule(operation, key);
    let [transients, silences] = [0, 0];
    const schedule = (error: unknown, attempts: number): number | undefined => {
      if (isConflict(error)) return afterConflict(error, attempts);
      if (isSilence(error)) silences++;
      const isWorthIt = isTransient(error) && ++transients < TRANSIENT_ATTEMPTS && silences < SILENCES;
      return isWorthIt ? backoff(transients, 5, 100) : undefined;
    };
    try {
      return await this.operations.retry(operation, key, step, schedule);
    } catch (error) {
      throw withVerdict(error, 'not applied');
    }
  }
}

/** The results, if no work failed. */
export function allOf<T>(outcomes: (T | Failure)[]): T[] {
  for (const outcome of outcomes) if (outcome instanceof Failure) throw outcome.error;
  return outcomes as T[];
}
