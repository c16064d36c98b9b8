/** The requests that an index makes, on documents and on claims, with the options of one call. */
import type { Transcoder } from 'couchbase';
import {
  describeConflict,
  isConflict,
  anySendMetLock,
  mayHaveApplied,
  withOutcome,
} from '../core/errors/classify';
import { encode, VERBATIM, type Encoded } from '../core/documents/encoding';
import { ContentionError, heldByLock, heldByTransaction, StewardError } from '../core/errors/classes';
import { Failure, fanOut } from '../core/fan-out';
import { subRequestOptions, type CheckedWrite } from '../core/input/options';
import { backoff, fewAttempts, type Schedule } from '../core/retry';
import { digitsOf, isLockedCas, type Cas } from '../core/sdk-internals';
import { STANDARD } from '../core/documents/transcoder';
import { isAbort } from '../core/signals';
import { countdown } from '../core/waiting';
import { commit } from '../driver/atomic/commit';
import { ignoreMiss, type Operations } from '../driver/operations';
import type { ReadResult, WriteResult } from '../driver/types';
import { EXPIRY_TIME, getWithAttribute, type ServerClock } from '../driver/with-attribute';
import { StoreError } from '../landlord/errors';
import { isFinished, timeOf } from './expiry';

/** One version of an indexed document. */
export interface Version {
  value: Encoded;
  cas: Cas;
  /** Unix seconds, or 0 for never. */
  expiryTime: number;
  /** The vbucket's clock at the read. Only for a caller that may write. */
  clock: ServerClock | undefined;
  /** An unfinished document belongs to an `insert` that has not ended, and may never. */
  isFinished: boolean;
  /** A transaction has staged a change, and its commit would overwrite whatever is written now. */
  isInTransaction: boolean;
}

export interface StoredClaim {
  key: string;
  owner: string;
  cas: string;
  /** Whether a maxTTL has given it an expiry. Known only if that was asked for. */
  expires?: boolean;
}

/** What all the calls of one index share. */
export interface Settings {
  operations: Operations;
  /** The options of each write, without an expiry. */
  write: CheckedWrite;
  concurrency: number;
  ttl: number;
}

const ifFinished = (version: Version | undefined): Version | undefined =>
  version?.isFinished ? version : undefined;

export class Storage {
  readonly operations: Operations;
  readonly write: CheckedWrite;

  constructor(
    readonly settings: Settings,
    write = settings.write,
  ) {
    this.operations = settings.operations;
    this.write = { ...write, cas: undefined, expiry: undefined, preserveExpiry: undefined };
  }

  get signal(): AbortSignal | undefined {
    return this.write.signal;
  }

  get transcoder(): Transcoder {
    return this.write.transcoder ?? this.operations.transcoder;
  }

  /** A caller that will not write the document needs neither the server's clock nor to know of a transaction. */
  async readDocument(key: string, mayWrite = true): Promise<Version | undefined> {
    const wanted = { attribute: EXPIRY_TIME, transaction: mayWrite, clock: mayWrite };
    const found = await getWithAttribute(this.operations, key, wanted, this.write).catch(ignoreMiss);
    if (!found) return undefined;
    const { value, cas, isInTransaction, clock } = found;
    const expiryTime = Number(found.attribute);
    // A lock hides when it was written.
    if (expiryTime && isLockedCas(cas)) throw heldByLock();
    return {
      value,
      cas,
      expiryTime,
      clock,
      isFinished: isFinished(expiryTime, timeOf(cas), this.settings.ttl),
      isInTransaction,
    };
  }

  /** The document as the index's callers see it. */
  async readFinished(key: string): Promise<Version | undefined> {
    const version = await this.retrying('get', key, () => this.readDocument(key, false));
    return ifFinished(version);
  }

  /** The same for a round of updates, which waits for a lock by itself and so can name it at its deadline. */
  async readForUpdate(key: string): Promise<Version | undefined> {
    const nextWait = fewAttempts();
    const schedule: Schedule = (error) => (anySendMetLock(error) ? undefined : nextWait(error));
    return ifFinished(await this.operations.retry('get', key, () => this.readDocument(key), schedule));
  }

  readWithExpiry(key: string): Promise<ReadResult<Encoded> | undefined> {
    const options = { ...this.write, withExpiry: true, transcoder: VERBATIM };
    return this.operations.get<Encoded>(key, options).catch(ignoreMiss);
  }

  /** Writes this version again as it is, so that every write which is guarded by it fails. */
  async bumpCas(key: string, { value, cas, isInTransaction }: Version): Promise<WriteResult> {
    if (isInTransaction) throw heldByTransaction();
    if (isLockedCas(cas)) throw heldByLock();
    const timeLeft = countdown(this.operations.config.atomicTimeout);
    // For a permanent document too, which a maxTTL would otherwise give an expiry.
    const options = { ...this.write, cas: digitsOf(cas), preserveExpiry: true };
    return commit(this.operations, key, value, options, () => timeLeft() > 0);
  }

  requireMissing(key: string): Promise<void> {
    return this.operations.requireMissing(key, this.write);
  }

  async readClaim(key: string, withExpiry = false): Promise<StoredClaim | undefined> {
    const options = subRequestOptions(this.write, { transcoder: STANDARD, withExpiry });
    const found = await this.operations.get<{ owner?: unknown } | null>(key, options).catch(ignoreMiss);
    if (!found) return undefined;
    const owner = found.value?.owner;
    if (typeof owner !== 'string' || !owner)
      throw new StewardError(`${JSON.stringify(key)} is the key of a claim, but holds some other document`);
    return { key, owner, cas: digitsOf(found.cas), expires: Boolean(found.expiryTime) };
  }

  /** Inserts the claim, or replaces `existing`. That stays permanent if it is, and otherwise loses its expiry if it can. */
  async writeClaim(key: string, owner: string, existing?: StoredClaim): Promise<StoredClaim> {
    const body = encode({ owner }, STANDARD);
    const written = await this.operations.store(existing ? 'replace' : 'insert', key, body, {
      ...this.write,
      cas: existing?.cas,
      preserveExpiry: existing && !existing.expires,
    });
    return { key, owner, cas: digitsOf(written.cas) };
  }

  /** A claim that has been written since it was read is somebody's again, and stays. */
  async removeClaim({ key, cas }: StoredClaim): Promise<void> {
    await this.operations.remove(key, { ...this.write, cas }).catch((error: unknown) => {
      if (!isConflict(error)) throw error;
    });
  }

  /** The same without the signal, for cleaning up after a call that was aborted. */
  get withoutSignal(): Storage {
    return this.signal ? new Storage(this.settings, { ...this.write, signal: undefined }) : this;
  }

  /** Runs `work` for each key side by side. */
  each<T>(
    keys: string[],
    work: (key: string) => Promise<T>,
    concurrency = this.settings.concurrency,
  ): Promise<(T | Failure)[]> {
    return fanOut(keys, work, { concurrency, probe: (key, timeout) => this.operations.probe(key, timeout) });
  }

  /** The waits after conflicts, from now until the driver's `atomicTimeout`. */
  conflictSchedule(operation: string, key: string): Schedule {
    const timeLeft = countdown(this.operations.config.atomicTimeout);
    return (error, attempts) => {
      if (!isConflict(error)) return undefined;
      if (timeLeft() > 0) return backoff(attempts, 2, 100);
      throw new ContentionError(key, attempts, describeConflict(error), error, operation);
    };
  }

  /**
   * Runs a step that is safe to repeat: again after each conflict until the deadline, and a few times after a
   * transient error. Such a step changes nothing that the caller can see, and its errors say so.
   */
  async retrying<T>(operation: string, key: string, step: () => Promise<T>): Promise<T> {
    const [afterConflict, afterTransient] = [this.conflictSchedule(operation, key), fewAttempts()];
    const schedule: Schedule = (error, attempts) => afterConflict(error, attempts) ?? afterTransient(error);
    try {
      return await this.operations.retry(operation, key, step, schedule, this.signal);
    } catch (error) {
      if (isAbort(error, this.signal)) throw error;
      // A doubt about a claim or another document is none about the caller's own.
      throw withOutcome(mayHaveApplied(error) ? new StoreError(error) : error, 'not applied');
    }
  }
}

/** The results, if no work failed. */
export function allOf<T>(outcomes: (T | Failure)[]): T[] {
  for (const outcome of outcomes) if (outcome instanceof Failure) throw outcome.error;
  return outcomes as T[];
}
