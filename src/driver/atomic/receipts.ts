/**
 * Updates that happen exactly once. A document remembers the latest idempotency keys that were applied to it, as
 * receipts in an attribute. One write stores a change and its receipt, so the list also tells whether a write landed.
 */
import { MutateInSpec, StoreSemantics } from 'couchbase';
import { createHash } from 'node:crypto';
import type { Encoded } from '../../core/documents/encoding';
import { formatOf, STANDARD } from '../../core/documents/transcoder';
import { AmbiguousWriteError, StewardError } from '../../core/errors/classes';
import { isClosed, isPolled } from '../../core/errors/classify';
import { mismatch } from '../../core/errors/legacy-codes';
import { asInputError, wrongType } from '../../core/input/checks';
import type { CheckedWrite } from '../../core/input/options';
import { backoff } from '../../core/retry';
import { casBefore, digitsOf, isLockedCas, wholeBody } from '../../core/sdk-internals';
import { missIsFine, type Operations } from '../operations';
import type { WriteResult } from '../types';
import { getWithAttribute } from '../with-attribute';
import type { Access, AccessPlan, OpenAccess, Stored } from './access';
import { seeThrough } from './commit';
import type { Plan } from './plan';
import type { Outcome } from './transform';

// These four are a stored format.
const LENGTH = 16;
const ATTRIBUTE = 'steward';
const VERSION = 1;
const receiptOf = (key: string): string =>
  createHash('sha256').update(key).digest('base64url').slice(0, LENGTH);

const REMEMBERED = 500;
/** One write must leave the older receipts by which a rival settles its own. */
const PER_WRITE = 250;

/** One version of the document. Its receipts stay one string, since splitting it would be a large part of each call. */
type Version = Stored & { receipts: string };

const listOf = ({ receipts }: Version): string[] => receipts.split(' ');

interface Write {
  /** The version that it is guarded by. */
  base: Version | undefined;
  added: string[];
  bytes: Buffer;
  options: CheckedWrite;
}

const isJson = ({ flags }: Encoded): boolean => formatOf(flags) === 'json' || formatOf(flags) === 'unmarked';

const startsWith = (list: string[], start: string[]): boolean => start.every((each, at) => each === list[at]);

/** The receipts that have been added since an earlier list; `undefined` if pruning or a remove has hidden that. */
function addedSince(earlier: string[], now: string[]): string[] | undefined {
  const shared = now.indexOf(earlier.at(-1) as string) + 1;
  // A key can come back after it was forgotten, so the newest receipt counts only behind those that came before it.
  const isIntact =
    shared > 0 &&
    startsWith(now, earlier.slice(-shared)) &&
    (shared === earlier.length || now.length >= REMEMBERED);
  return isIntact ? now.slice(shared) : undefined;
}

class ReceiptAccess implements Access<string> {
  #version?: Version;
  /** What this round has changed so far. */
  #added: string[] = [];
  #value?: Encoded;

  constructor(
    private readonly operations: Operations,
    private readonly key: string,
    private readonly plan: AccessPlan,
  ) {}

  get isFull(): boolean {
    return this.#added.length >= PER_WRITE;
  }

  async read(): Promise<Version | undefined> {
    return (this.#version = await this.#lookUp());
  }

  recall(receipt: string): Outcome | undefined {
    const version = this.#version;
    const isStored = version?.receipts.includes(receipt);
    if (!isStored && !this.#added.includes(receipt))
      return version && !isJson(version.value) ? this.#notJson('is') : undefined;
    const value = (this.#value ?? version?.value)?.decode(STANDARD);
    return { action: 'repeat', value, cas: this.#value ? undefined : version?.cas };
  }

  admit(outcome: Outcome, receipt: string): Outcome {
    if (outcome.action !== 'upsert') return outcome;
    if (!isJson(outcome.encoded) || Buffer.isBuffer(outcome.value)) return this.#notJson('would become');
    this.#added.push(receipt);
    this.#value = outcome.encoded;
    return outcome;
  }

  async write(
    value: Encoded | undefined,
    options: CheckedWrite,
    keepTrying: () => boolean,
  ): Promise<WriteResult> {
    const [{ operations, key }, { bytes }] = [this, value as Encoded];
    const [base, added] = [this.#version, this.#added];
    // From here on, only what a read finds can make a call a repeat.
    [this.#added, this.#value] = [[], undefined];
    const keys = (base?.receipts ? [base.receipts, ...added] : added)
      .join(' ')
      .slice(1 - REMEMBERED * (LENGTH + 1));
    const specs = [MutateInSpec.upsert(ATTRIBUTE, { v: VERSION, keys }, { xattr: true }), wholeBody(bytes)];
    const creating = base ? undefined : { storeSemantics: StoreSemantics.Insert, preserveExpiry: undefined };
    const send = (): Promise<WriteResult> =>
      seeThrough(operations, key, keepTrying, (resending) =>
        resending.send(
          'mutateIn',
          key,
          base ? 'guarded' : 'never',
          options,
          (own, collection) => collection.mutateIn(key, specs, { ...own, ...creating }),
          (_, { cas, token }) => ({ key, cas, token }),
        ),
      );
    try {
      return await send();
    } catch (doubt) {
      if (!(doubt instanceof AmbiguousWriteError)) throw doubt;
      const isOver = (error: unknown): boolean => isClosed(error) || !keepTrying();
      const verdict = await operations
        .retry(
          'atomic',
          key,
          () => this.#settle({ base, added, bytes, options }, send),
          (error, attempts) => (isOver(error) ? undefined : backoff(attempts, 2, 250)),
        )
        .catch(() => 'unknown' as const);
      if (verdict === 'not landed') throw mismatch();
      if (verdict !== 'unknown') return verdict;
      throw doubt;
    }
  }

  /** Finds out what became of a write that went unanswered. Fails if it is too early to tell. */
  async #settle(
    { base, added, bytes, options }: Write,
    send: () => Promise<WriteResult>,
  ): Promise<WriteResult | 'not landed' | 'unknown'> {
    const now = await this.#lookUp();
    if (!now) {
      await this.operations.requireMissing(this.key, options);
      return 'unknown';
    }
    // For as long as the CAS has not moved, the write can still land.
    if (base && (digitsOf(now.cas) === options.cas || isLockedCas(now.cas))) return send();
    const since = base?.receipts ? addedSince(listOf(base), listOf(now)) : undefined;
    if (!startsWith(since ?? listOf(now), added)) {
      if (since) return 'not landed';
      // It is too late to tell whose they are, but a call whose receipt is here has been applied.
      this.#version = now;
      return 'unknown';
    }
    // A durability level holds for whatever a read can see. A poll that failed has proved nothing.
    if (isPolled(options) || options.persist_to) return 'unknown';
    const isLatest = listOf(now).at(-1) === added.at(-1) && now.value.bytes.equals(bytes);
    return { key: this.key, cas: isLatest ? now.cas : casBefore(now.cas), token: undefined };
  }

  async #lookUp(): Promise<Version | undefined> {
    const { operations, key, plan } = this;
    const options = { timeout: plan.timeout, parentSpan: plan.write.parentSpan };
    const wanted = { attribute: ATTRIBUTE, transaction: plan.waitForTransactions };
    const found = await getWithAttribute(operations, key, wanted, options).catch(missIsFine);
    if (found?.attribute === undefined) return found && { ...found, receipts: '' };
    const { v, keys } = (found.attribute ?? {}) as { v?: unknown; keys?: unknown };
    if (v !== VERSION || typeof keys !== 'string')
      throw new StewardError(
        `the attribute "${ATTRIBUTE}" of ${JSON.stringify(key)} is not in format ${VERSION}, the only one that this release knows`,
      );
    return { ...found, receipts: keys };
  }

  /** A `mutateIn` keeps a document's flags, so anything but JSON would read back as something else. */
  #notJson(verb: string): Outcome {
    const message = `idempotencyKey needs a JSON document, and ${JSON.stringify(this.key)} ${verb} text or a buffer`;
    return { action: 'fail', error: asInputError(new TypeError(message)) };
  }
}

const receiptAccess: OpenAccess = (operations, key, plan) => new ReceiptAccess(operations, key, plan);

/** Makes the plan of an update into that of one which happens once for this key. */
export function withReceipt(plan: Plan, idempotencyKey: unknown): Plan {
  const isText = typeof idempotencyKey === 'string' && idempotencyKey !== '' && idempotencyKey.isWellFormed();
  if (!isText && !Number.isSafeInteger(idempotencyKey))
    throw wrongType(
      'idempotencyKey',
      'a well-formed string that is not empty, or a safe integer',
      idempotencyKey,
    );
  if (plan.atomicLock)
    throw wrongType('atomicLock', 'false with an idempotencyKey, since a lock hides the receipts', true);
  for (const transcoder of [plan.transcoder, plan.write.transcoder])
    if (transcoder !== STANDARD)
      throw wrongType(
        'transcoder',
        'the default one with an idempotencyKey, which cannot store flags',
        transcoder,
      );
  plan.waitForTransactions ??= true;
  return Object.assign(plan, { access: receiptAccess, own: receiptOf(String(idempotencyKey)) });
}
