import { isTransient, mayHaveApplied } from '../../core/errors/classify';
import type { Encoded } from '../../core/documents/encoding';
import { AmbiguousWriteError } from '../../core/errors/classes';
import type { CheckedWrite } from '../../core/input/options';
import { backoff } from '../../core/retry';
import type { Operations } from '../operations';
import type { WriteResult } from '../types';

/**
 * Makes one guarded write. Any error but `AmbiguousWriteError` means that nothing was written.
 *
 * A CAS can match only once, so an unknown outcome is settled by sending the same write again: once, and then for
 * as long as `keepTrying` says. An insert is never sent again. Absence is its only guard, and the key is absent
 * once more if the first send lands and somebody removes the document.
 */
export async function retryUntilKnown(
  operations: Operations,
  key: string,
  keepTrying: () => boolean,
  write: (resending: Operations) => Promise<WriteResult>,
): Promise<WriteResult> {
  let resends = 0;
  const resending = operations.using({
    keepTrying,
    after(error, attempts, mayHaveLanded) {
      if (!mayHaveLanded) return keepTrying() ? operations.temporaryWait(error, attempts) : undefined;
      if (resends++ === 0) return 0;
      return isTransient(error) && keepTrying() ? backoff(resends, 2, 250) : undefined;
    },
  });
  try {
    return await write(resending);
  } catch (error) {
    if (error instanceof AmbiguousWriteError || !mayHaveApplied(error)) throw error;
    throw new AmbiguousWriteError(key, error);
  }
}

/** Sees a whole document through: an insert without `options.cas`, a remove without `value`, else a replace. */
export const commit = (
  operations: Operations,
  key: string,
  value: Encoded | undefined,
  options: CheckedWrite,
  keepTrying: () => boolean,
): Promise<WriteResult> =>
  retryUntilKnown(operations, key, keepTrying, (resending) => {
    if (!value) return resending.remove(key, options);
    return options.cas
      ? resending.store('replace', key, value, options)
      : resending.create(key, value, options);
  });
