/** A round is the same for every kind of call. What differs is how it reads and writes its document. */
import { VERBATIM, type Encoded } from '../../core/documents/encoding';
import type { CheckedWrite } from '../../core/input/options';
import { ignoreMiss, type Operations } from '../operations';
import type { ReadResult, WriteResult } from '../types';
import { getWithAttribute } from '../with-attribute';
import { commit } from './commit';
import { lock } from './locking';
import type { Plan } from './plan';
import type { Outcome } from './transform';

export interface Stored extends Pick<ReadResult<Encoded>, 'value' | 'cas'> {
  /** A transaction has staged a change, so the round must not write. */
  isInTransaction?: boolean;
}

/** One round's way to its document. `Own` is what each of its calls brings along. */
export interface Access<Data = unknown> {
  /** `waiting` gives the calls that the round could serve at that moment. */
  read(waiting: () => Iterable<Data>): Promise<Stored | undefined>;
  /** Gives a call's outcome if that needs no run of its transform. Never fails. */
  knownOutcome?(accessData: Data): Outcome | undefined;
  /** Whether this round can serve the call too. If not, it is left to the next. Default: yes. */
  canTake?(accessData: Data): boolean;
  /** Has the last word on what a call's transform asked for, before the next call builds on it. Never fails. */
  admit?(outcome: Outcome, accessData: Data): Outcome | Promise<Outcome>;
  /** Makes the guarded write, and fails as `commit` does. */
  write(value: Encoded | undefined, options: CheckedWrite, keepTrying: () => boolean): Promise<WriteResult>;
}

/** Calls share a round only if they have the same one of these. */
export type OpenAccess = (operations: Operations, key: string, plan: Plan) => Access;

export const plainAccess: OpenAccess = (operations, key, plan) => ({
  read() {
    const options = { ...plan.read, transcoder: VERBATIM };
    if (plan.atomicLock) return lock(operations, key, plan.lockTime, options);
    if (plan.waitForTransactions)
      return getWithAttribute(operations, key, { transaction: true }, options).catch(ignoreMiss);
    return operations.get<Encoded>(key, options).catch(ignoreMiss);
  },
  write: (value, options, keepTrying) => commit(operations, key, value, options, keepTrying),
});
