import { isTransient, isUnsupported, mayHaveApplied } from '../../core/classify';
import type { Encoded } from '../../core/encoding';
import { AmbiguousWriteError, StewardError } from '../../core/errors';
import type { CheckedWrite } from '../../core/options';
import { backoff } from '../../core/retry';
import { neverExisted } from '../../core/sdk-internals';
import type { Operations } from '../operations';
import type { WriteResult } from '../types';

/**
 * An insert is guarded by absence alone. If the first send was applied and the document is removed before
 * a second arrives, that would apply the transform twice. So resend only while the key shows no trace of a write.
 */
async function refuseIfEverCreated(
  { collection }: Operations,
  key: string,
  { timeout }: CheckedWrite,
): Promise<void> {
  try {
    if (neverExisted(await collection.exists(key, { timeout }))) return;
  } catch (error) {
    if (isUnsupported(error)) return;
    throw error;
  }
  throw new StewardError('the key has been written, perhaps by the first send');
}

/**
 * Makes one guarded write: an insert without `options.cas`, a remove without `value`, else a replace.
 * An unknown outcome is settled by sending the same write again, once and then for as long as `keepTrying`
 * says. Any error but `AmbiguousWriteError` means that nothing was written.
 */
export async function commit(
  operations: Operations,
  key: string,
  value: Encoded | undefined,
  options: CheckedWrite,
  keepTrying: () => boolean,
): Promise<WriteResult> {
  let resends = 0;
  const persistent = operations.using({
    after(error, attempts, inDoubt) {
      if (!inDoubt) return keepTrying() ? operations.temporaryWait(error, attempts) : undefined;
      if (resends++ === 0) return 0;
      return isTransient(error) && keepTrying() ? backoff(resends, 2, 250) : undefined;
    },
    precondition: options.cas ? undefined : () => refuseIfEverCreated(operations, key, options),
  });
  try {
    if (!value) return await persistent.remove(key, options);
    return await persistent.store(options.cas ? 'replace' : 'insert', key, value, options);
  } catch (error) {
    if (error instanceof AmbiguousWriteError || !mayHaveApplied(error, options)) throw error;
    throw new AmbiguousWriteError(key, error);
  }
}
