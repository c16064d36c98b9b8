import { isTransient, mayHaveApplied } from '../../core/errors/classify';
import type { Encoded } from '../../core/documents/encoding';
import { AmbiguousWriteError } from '../../core/errors/classes';
import type { CheckedWrite } from '../../core/input/options';
import { backoff } from '../../core/retry';
import type { Operations } from '../operations';
import type { WriteResult } from '../types';

/**
 * Makes one guarded write: an insert without `options.cas`, a remove without `value`, else a replace.
 * Any error but `AmbiguousWriteError` means that nothing was written.
 *
 * A CAS can match only once, so an unknown outcome is settled by sending the same write again: once, and then for
 * as long as `keepTrying` says. An insert is never sent again. Absence is its only guard, and the key is absent
 * once more if the first send lands and somebody removes the document.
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
  });
  try {
    if (!value) return await persistent.remove(key, options);
    if (!options.cas) return await persistent.create(key, value, options);
    return await persistent.store('replace', key, value, options);
  } catch (error) {
    if (error instanceof AmbiguousWriteError || !mayHaveApplied(error)) throw error;
    throw new AmbiguousWriteError(key, error);
  }
}
