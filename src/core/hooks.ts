import { hasMethods } from './input/checks';
import type { CodedError } from './errors/classes';
import { warn } from './log';

/** What `onRetry` is told, ahead of one of this library's own waits or resends. */
export interface RetryEvent {
  /** The request or call that will be tried again, such as `'upsert'`, `'atomic'` or `'lease'`. */
  operation: string;
  key: string;
  /** The attempt that failed, from 1. */
  attempt: number;
  /** Milliseconds until the next one. */
  wait: number;
  error: Error & { code?: number | string };
}

/** What `onResult` is told as a key settles. A miss has neither a result nor an error. */
export interface ResultEvent<T = unknown> {
  key: string;
  result: T | undefined;
  error: CodedError | undefined;
  /** How many keys have settled, this one included. */
  done: number;
  /** How many distinct keys the call has. */
  total: number;
}

export type RetryHook = (event: RetryEvent) => unknown;

/** Hooks only observe, so one that throws or rejects changes no outcome. */
export function callHook<Event>(
  name: string,
  hook: ((event: Event) => unknown) | undefined,
  event: Event,
): void {
  const report = (cause: unknown): void => {
    const reason = typeof cause === 'string' ? cause : (cause as Error | undefined)?.message;
    warn('STEWARD_HOOK_FAILED', `${name} failed: ${reason}`, { cause });
  };
  try {
    const returned = hook?.(event);
    if (hasMethods(returned, 'then')) Promise.resolve(returned).catch(report);
  } catch (error) {
    report(error);
  }
}
