/** The order of steps in which an indexed document is inserted, updated and removed. */
import { checkNewValue } from '../core/input/checks';
import { isConflict, mayHaveApplied } from '../core/errors/classify';
import { draftOf } from '../core/documents/draft';
import { checkSize, encode, type Encoded } from '../core/documents/encoding';
import { AmbiguousWriteError } from '../core/errors/classes';
import { notFound } from '../core/errors/legacy-codes';
import type { StoredResult, WriteResult } from '../driver/types';
import { CollisionError, type LeaseError } from '../landlord/errors';
import type { Landlord } from '../landlord/landlord';
import type { Lease } from '../landlord/lease';
import { collision, type Claims } from './claims';
import type { Schema, Values } from './schema';
import type { Storage, Version } from './storage';

const without = (values: Values, others: Values): Values =>
  new Map([...values].filter(([key]) => !others.has(key)));

export class Writes {
  constructor(
    private readonly storage: Storage,
    private readonly schema: Schema,
    private readonly claims: Claims,
    private readonly landlord: Landlord,
  ) {}

  /** The document comes first, so that its claims are live from the moment that they are taken. */
  async insert(key: string, value: unknown): Promise<StoredResult<unknown>> {
    const encoded = encode(value, this.storage.transcoder);
    const values = this.#valuesToStore(key, encoded);
    const lease = await this.#lease(key, encoded, values);
    try {
      await this.#claim(key, values);
    } catch (error) {
      await lease.cancel().catch(({ orphans }: LeaseError) => Object.assign(error as Error, { orphans }));
      await this.claims.release(key, values);
      throw error;
    }
    try {
      await lease.confirm();
    } catch (error) {
      // The document may be confirmed after all, so its claims must stay.
      if (mayHaveApplied(error)) throw new AmbiguousWriteError(key, error);
      await this.claims.release(key, values);
      throw error;
    }
    return { ...(lease.lastWriteOf(key) as WriteResult), value, content: value };
  }

  async update(key: string, change: (value: unknown) => unknown): Promise<StoredResult<unknown>> {
    const { transcoder } = this.storage;
    /** What any attempt has set out to claim. */
    const taken: Values = new Map();
    try {
      return await this.#untilWritten('update', key, async (version) => {
        if (!version) throw notFound();
        const before = this.#storedValues(key, version);
        const draft = draftOf(key, version.stored, transcoder, transcoder);
        const value = checkNewValue(await change(draft.value));
        const encoded = draft.encode(value);
        const after = this.#valuesToStore(key, encoded);
        const [gained, dropped] = [without(after, before), without(new Map([...before, ...taken]), after)];
        for (const [claimKey, each] of gained) taken.set(claimKey, each);

        const holding = this.claims.held(key, dropped);
        await this.#claim(key, gained).finally(() => holding);
        const stale = await holding;
        return async () => {
          const { cas, token } = await this.storage.writeDocument(key, version, encoded);
          await this.claims.free(stale);
          return { key, value, content: value, cas, token };
        };
      });
    } catch (error) {
      // Fencing would settle a write that is in doubt against the caller, though it may still land.
      if (!(error instanceof AmbiguousWriteError && mayHaveApplied(error)))
        await this.claims.release(key, taken);
      throw error;
    }
  }

  remove(key: string): Promise<WriteResult | undefined> {
    return this.#untilWritten('remove', key, async (version) => {
      if (!version) return () => Promise.resolve(undefined);
      const stale = await this.claims.held(key, this.#storedValues(key, version));
      return async () => {
        const result = await this.storage.writeDocument(key, version, undefined);
        await this.claims.free(stale);
        return result;
      };
    });
  }

  /** Reads, prepares and writes. Only a conflict of the write itself starts it again, and then from the read. */
  #untilWritten<T>(
    operation: string,
    key: string,
    prepare: (version: Version | undefined) => Promise<() => Promise<T>>,
  ): Promise<T> {
    const afterConflict = this.storage.conflictSchedule(operation, key);
    let isWriting = false;
    const attempt = async (): Promise<T> => {
      isWriting = false;
      const write = await prepare(
        await this.storage.persist('get', key, () => this.storage.readConfirmed(key)),
      );
      isWriting = true;
      return write();
    };
    return this.storage.operations.retry(operation, key, attempt, (error, attempts) =>
      isWriting && isConflict(error) ? afterConflict(error, attempts) : undefined,
    );
  }

  async #lease(key: string, encoded: Encoded, values: Values): Promise<Lease> {
    try {
      return await this.landlord.lease(new Map([[key, encoded]]));
    } catch (error) {
      if (!(error instanceof CollisionError)) throw error;
      const duplicates = await this.claims.check(key, values);
      throw collision([...duplicates.values()], [key, ...duplicates.keys()]);
    }
  }

  async #claim(key: string, values: Values): Promise<void> {
    const duplicates = await this.claims.take(key, values);
    if (duplicates.size) throw collision([...duplicates.values()], [...duplicates.keys()]);
  }

  /** From the stored form, since that is what every other process will judge the claims by. */
  #valuesToStore(key: string, encoded: Encoded): Values {
    checkSize(encoded.bytes);
    return this.schema.valuesOf(key, encoded.decode(this.storage.transcoder));
  }

  #storedValues(key: string, { stored }: Version): Values {
    return this.schema.readableValuesOf(key, stored.decode(this.storage.transcoder));
  }
}
