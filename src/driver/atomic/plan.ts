import type { Transcoder } from 'couchbase';
import { checkOptions } from '../../core/input/checks';
import {
  overrideOptions,
  subRequestOptions,
  type CheckedRead,
  type CheckedWrite,
} from '../../core/input/options';
import { kvTimeoutOf } from '../../core/sdk-internals';
import { atomicSettings } from '../config';
import type { Operations } from '../operations';
import type { AtomicSettings, DriverConfig } from '../types';
import { plainAccess, type OpenAccess } from './access';

/** One call's checked options. */
export interface Plan extends Pick<DriverConfig, Exclude<keyof AtomicSettings, 'preserveExpiry'>> {
  transcoder: Transcoder;
  read: CheckedRead;
  write: CheckedWrite;
  signal?: AbortSignal;
  /** Whether the first read alone can take longer than `atomicTimeout`, so that the deadline needs a timer at once. */
  readMayOutlast: boolean;
  /** Whether a slow transform lets later calls pass, and may outlast the deadline. */
  mayBeSlow?: boolean;
  /** The call's name, for hooks and errors. */
  operation: string;
  access: OpenAccess;
  /** What the call brings along for its access. */
  accessData?: unknown;
}

export function planFor(operations: Operations, given: unknown): Plan {
  const options = checkOptions(given);
  const settings = atomicSettings(options, operations.config);
  const direct = operations.writeOptions(options);
  const write =
    options.saveOptions == null
      ? direct
      : overrideOptions(direct, checkOptions(options.saveOptions, 'saveOptions'));
  const writer = (write.transcoder ??= operations.transcoder);
  // The driver's `preserveExpiry` gives way to an `expiry` on the call. The call's own `preserveExpiry` does not.
  write.preserveExpiry ??= settings.preserveExpiry && write.expiry === undefined;
  // Our own lock would hide the CAS that the caller wants compared.
  if (write.cas) settings.atomicLock = false;
  // The requests of a round serve several calls, so no one call's signal may stop them.
  const { signal } = write;
  write.signal = undefined;
  const longestRead = operations.config.retryTemporaryErrors
    ? Infinity
    : direct.timeout || kvTimeoutOf(operations.collection);
  return Object.assign(settings, {
    transcoder: direct.transcoder ?? writer,
    read: subRequestOptions(direct, { parentSpan: write.parentSpan, signal: undefined }),
    write,
    signal,
    readMayOutlast: longestRead >= settings.atomicTimeout,
    operation: 'atomic',
    access: plainAccess,
  });
}

function isSameRequest(a: CheckedWrite, b: CheckedWrite): boolean {
  for (const name in a) {
    const option = name as keyof CheckedWrite;
    if (a[option] !== b[option] && option !== 'parentSpan') return false;
  }
  return true;
}

/**
 * Whether one read and one write serve both calls as they asked. A span and a function for the waits are made anew
 * for each call, so they may differ.
 */
export function canShare(a: Plan, b: Plan): boolean {
  if (a === b) return true;
  const [first, second] = [a.atomicRetryInterval, b.atomicRetryInterval];
  return (
    a.access === b.access &&
    a.atomicLock === b.atomicLock &&
    a.lockTime === b.lockTime &&
    Boolean(a.waitForTransactions) === Boolean(b.waitForTransactions) &&
    isSameRequest(a.read, b.read) &&
    isSameRequest(a.write, b.write) &&
    (first === second || typeof first === 'function' || typeof second === 'function')
  );
}
