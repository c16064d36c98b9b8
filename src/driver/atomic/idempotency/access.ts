/**
 * Updates that are applied exactly once. One write stores the change together with a receipt for its
 * idempotency key. So a document's receipts show whether a request is a repeat, and whether an ambiguous
 * write was applied.
 *
 * Under `rememberFor`, old receipts move from the document to markers. Two rules make sure that nobody misses
 * a receipt while it moves. A writer stores the markers before it drops their receipts. A reader asks for a
 * marker only after it has read the document.
 */
import { MutateInSpec, StoreSemantics } from 'couchbase';
import type { Encoded } from '../../../core/documents/encoding';
import { formatOf, STANDARD } from '../../../core/documents/transcoder';
import { AmbiguousWriteError, BlockedError, IdempotencyMismatchError } from '../../../core/errors/classes';
import { isClosed, isPolled } from '../../../core/errors/classify';
import { mismatch } from '../../../core/errors/legacy-codes';
import { Failure } from '../../../core/fan-out';
import { asInputError } from '../../../core/input/checks';
import type { CheckedWrite } from '../../../core/input/options';
import { backoff } from '../../../core/retry';
import { casBefore, digitsOf, isLockedCas, wholeBody } from '../../../core/sdk-internals';
import { ignoreMiss, type Operations } from '../../operations';
import type { WriteResult } from '../../types';
import { getWithAttribute } from '../../with-attribute';
import type { Access, OpenAccess, Stored } from '../access';
import { retryUntilKnown } from '../commit';
import type { Plan } from '../plan';
import type { Outcome } from '../transform';
import { markerExpiry, Markers } from './markers';
import {
  addedSince,
  ATTRIBUTE,
  entryText,
  findEntry,
  listOf,
  NO_RECEIPTS,
  parseReceipts,
  startsWith,
  toAttribute,
  withEntries,
  type Entry,
  type Receipts,
} from './receipts';

/**
 * The most receipts that one write may add. Some older receipts must stay in the list, because another writer
 * needs them to find out whether its own ambiguous write was applied.
 */
const PER_WRITE = 250;

/** A call's idempotency key and related options. The same object is used in each of its attempts. */
export interface KeyedRequest extends Entry {
  /** In milliseconds, or 0 if the option is not set. */
  rememberFor: number;
  /**
   * The receipts for which earlier attempts have written markers. Writing those again would make each attempt
   * so slow that it could lose every race against other writers.
   */
  archived?: Set<string>;
}

/** One version of the document. */
interface Version extends Stored {
  receipts: Receipts;
}

/** What a read has found out about the requests that were applied before. */
interface History {
  version: Version | undefined;
  /** The markers that were read after `version`, by receipt. */
  markers?: Map<string, Entry | Failure | undefined>;
  /** If a marker was found: a version that was read after the marker, and so includes that request's change. */
  later?: Version | undefined;
}

interface Write {
  /** The version whose CAS the write uses. */
  base: Version | undefined;
  added: KeyedRequest[];
  bytes: Buffer;
  options: CheckedWrite;
}

const isJson = ({ flags }: Encoded): boolean => formatOf(flags) === 'json' || formatOf(flags) === 'unmarked';

class ReceiptAccess implements Access<KeyedRequest> {
  readonly #markers: Markers;
  #history: History = { version: undefined };
  /** The requests that this round has applied so far, and below, the value that they produced. */
  #added: KeyedRequest[] = [];
  #value?: Encoded;

  constructor(
    private readonly operations: Operations,
    private readonly key: string,
    private readonly plan: Plan,
  ) {
    this.#markers = new Markers(operations, key);
  }

  async read(waiting: () => Iterable<KeyedRequest>): Promise<Version | undefined> {
    const version = await this.#lookUp();
    // While a transaction holds the document, the round only waits. Skip the markers, so that each poll is
    // one request.
    this.#history =
      version?.receipts.archived && !version.isInTransaction
        ? await this.#readMarkers(version, waiting())
        : { version };
    return version;
  }

  canTake({ receipt }: KeyedRequest): boolean {
    const { version, markers } = this.#history;
    if (this.#added.length >= PER_WRITE) return false;
    return (
      !version?.receipts.archived || Boolean(markers?.has(receipt) || findEntry(version.receipts, receipt))
    );
  }

  knownOutcome({ receipt, fingerprint }: KeyedRequest): Outcome | undefined {
    const { version, markers, later } = this.#history;
    const marker = markers?.get(receipt);
    const earlier =
      marker ??
      (version && findEntry(version.receipts, receipt)) ??
      this.#added.find((added) => added.receipt === receipt);
    if (!earlier) return version && !isJson(version.value) ? this.#notJson('is') : undefined;
    if (earlier instanceof Failure) return { action: 'fail', error: earlier.error };
    if (fingerprint && earlier.fingerprint && fingerprint !== earlier.fingerprint)
      return { action: 'fail', error: new IdempotencyMismatchError(this.key) };
    const stored = (marker && later) ?? version;
    const value = (this.#value ?? stored?.value)?.decode(STANDARD);
    return { action: 'repeat', value, cas: this.#value ? undefined : stored?.cas };
  }

  admit(outcome: Outcome, request: KeyedRequest): Outcome {
    if (outcome.action !== 'upsert') return outcome;
    if (!isJson(outcome.encoded) || Buffer.isBuffer(outcome.value)) return this.#notJson('would become');
    this.#added.push(request);
    this.#value = outcome.encoded;
    return outcome;
  }

  async write(
    value: Encoded | undefined,
    options: CheckedWrite,
    keepTrying: () => boolean,
  ): Promise<WriteResult> {
    const { operations, key } = this;
    const { bytes } = value as Encoded;
    const base = this.#history.version;
    const added = this.#added;
    // If this write fails, these requests must not count as applied. Only a later read can show that they
    // were.
    this.#added = [];
    this.#value = undefined;

    const { receipts, toArchive } = withEntries(base?.receipts ?? NO_RECEIPTS, added);
    const specs = [MutateInSpec.upsert(ATTRIBUTE, toAttribute(receipts), { xattr: true }), wholeBody(bytes)];
    if (base && toArchive.length) {
      const expiry = markerExpiry(receipts.rememberFor, base.cas);
      const written = ((added[0] as KeyedRequest).archived ??= new Set());
      await this.#markers.write(
        toArchive,
        written,
        { ...options, cas: undefined, preserveExpiry: false, expiry },
        keepTrying,
      );
    }

    const creating = base ? undefined : { storeSemantics: StoreSemantics.Insert, preserveExpiry: undefined };
    const send = (): Promise<WriteResult> =>
      retryUntilKnown(operations, key, keepTrying, (resending) =>
        resending.send(
          'mutateIn',
          key,
          base ? 'guarded' : 'never',
          options,
          (sdkOptions, collection) => collection.mutateIn(key, specs, { ...sdkOptions, ...creating }),
          (_, { cas, token }) => ({ key, cas, token }),
        ),
      );
    try {
      return await send();
    } catch (ambiguousError) {
      if (!(ambiguousError instanceof AmbiguousWriteError)) throw ambiguousError;
      const isOver = (error: unknown): boolean => isClosed(error) || !keepTrying();
      const outcome = await operations
        .retry(
          'atomic',
          key,
          () => this.#settle({ base, added, bytes, options }, send),
          (error, attempts) => (isOver(error) ? undefined : backoff(attempts, 2, 250)),
        )
        .catch(() => 'unknown' as const);
      // Another write has changed the CAS. If the caller gave that CAS, this is a real mismatch. If not, we
      // retry.
      if (outcome === 'not landed')
        throw this.plan.write.cas ? mismatch() : new BlockedError('other writers kept winning');
      if (outcome !== 'unknown') return outcome;
      throw ambiguousError;
    }
  }

  /** Finds out whether an ambiguous write was applied. Throws if that cannot be known yet. */
  async #settle(
    { base, added, bytes, options }: Write,
    send: () => Promise<WriteResult>,
  ): Promise<WriteResult | 'not landed' | 'unknown'> {
    const now = await this.#lookUp();
    if (!now) {
      await this.operations.requireMissing(this.key, options);
      return 'unknown';
    }
    // While the CAS is unchanged, the first send can still be applied. So send it again to force a decision.
    if (base && (digitsOf(now.cas) === options.cas || isLockedCas(now.cas))) return send();
    const list = listOf(now.receipts);
    const ours = added.map(entryText);
    const since = base && addedSince(listOf(base.receipts), list);
    if (!startsWith(since ?? list, ours)) {
      if (since) return 'not landed';
      // The list no longer shows who added which receipts. But any call whose receipt is there has been
      // applied.
      this.#history = now.receipts.archived ? await this.#readMarkers(now, added) : { version: now };
      return 'unknown';
    }
    // With a durability level, a read sees only writes that are durable. With `persist_to` or `replicate_to`,
    // finding the receipt does not show that the write is durable.
    if (isPolled(options) || options.persist_to) return 'unknown';
    const isLatest = list.at(-1) === ours.at(-1) && now.value.bytes.equals(bytes);
    return { key: this.key, cas: isLatest ? now.cas : casBefore(now.cas), token: undefined };
  }

  /**
   * Reads the markers of as many of these requests as one write can take. `version` must have been read
   * before.
   */
  async #readMarkers(version: Version, requests: Iterable<KeyedRequest>): Promise<History> {
    const unlisted = new Set<string>();
    for (const { receipt } of requests) {
      if (!findEntry(version.receipts, receipt) && unlisted.add(receipt).size === PER_WRITE) break;
    }
    const markers = await this.#markers.read([...unlisted], this.plan.read);
    const isAnyFound = [...markers.values()].some((marker) => marker && !(marker instanceof Failure));
    return { version, markers, later: isAnyFound ? await this.#lookUp() : undefined };
  }

  async #lookUp(): Promise<Version | undefined> {
    const { operations, key, plan } = this;
    const wanted = { attribute: ATTRIBUTE, transaction: plan.waitForTransactions };
    const found = await getWithAttribute(operations, key, wanted, this.plan.read).catch(ignoreMiss);
    return found && { ...found, receipts: parseReceipts(key, found.attribute) };
  }

  /** A `mutateIn` keeps a document's flags, so it cannot store text or a buffer, or turn one into JSON. */
  #notJson(verb: string): Outcome {
    const message = `idempotencyKey needs a JSON document, and ${JSON.stringify(this.key)} ${verb} text or a buffer`;
    return { action: 'fail', error: asInputError(new TypeError(message)) };
  }
}

export const receiptAccess: OpenAccess = (operations, key, plan) => new ReceiptAccess(operations, key, plan);
