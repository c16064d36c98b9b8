import { checkMilliseconds } from './input/checks';
import { isUnansweredTimeout, isTransient } from './errors/classify';
import { callHook, type RetryHook } from './hooks';
import { isAbort, throwIfAborted } from './signals';
import { countdown, pause } from './waiting';

/** A wait in milliseconds, or a function that returns one for the number of failed attempts, starting at 1. */
export type Interval = number | ((attempt: number) => number);

/** Returns the wait before the next attempt in milliseconds, or `undefined` to give up. */
export type Schedule = (error: unknown, attempts: number) => number | undefined;

/** Doubles from `first` up to `cap`, and adds up to 50% of jitter so that competing clients drift apart. */
export function backoff(attempts: number, first: number, cap: number): number {
  return Math.min(first * 2 ** Math.min(attempts - 1, 30), Math.max(first, cap)) * (1 + Math.random() / 2);
}

const FEW_ATTEMPTS = 5;
const MAX_UNANSWERED = 2;

/**
 * The retry schedule for an internal step that is safe to repeat. It does not depend on the driver's options.
 * It gives up sooner after timeouts with no response, because each of those takes a whole timeout.
 */
export function fewAttempts(): (error: unknown) => number | undefined {
  let [failures, unanswered] = [0, 0];
  return (error) => {
    if (!isTransient(error)) return undefined;
    if (isUnansweredTimeout(error)) unanswered++;
    return ++failures < FEW_ATTEMPTS && unanswered < MAX_UNANSWERED ? backoff(failures, 5, 100) : undefined;
  };
}

/** A vbucket that has just moved refuses durable writes for up to a second. */
const REBALANCE_WAIT = 2000;

/** The retry schedule for a durable write that keeps failing with `DurabilityImpossibleError`. */
export function duringRebalance(): () => number | undefined {
  let refusals = 0;
  let timeLeft: (() => number) | undefined;
  return () => {
    timeLeft ??= countdown(REBALANCE_WAIT);
    return timeLeft() > 0 ? backoff(++refusals, 10, 100) : undefined;
  };
}

export function checkInterval(name: string, value: unknown): Interval {
  return typeof value === 'function' ? (value as Interval) : checkMilliseconds(name, value);
}

/** Wraps a schedule so that `onRetry` is called before each wait. */
export function reported(
  schedule: Schedule,
  hook: RetryHook | undefined,
  operation: string,
  key: string,
): Schedule {
  if (!hook) return schedule;
  return (error, attempt) => {
    const wait = schedule(error, attempt);
    if (wait !== undefined)
      callHook('onRetry', hook, { operation, key, attempt, wait, error: error as Error });
    return wait;
  };
}

/**
 * The library's only retry loop. An abort ends a wait early, and the loop then rejects with the signal's
 * reason.
 */
export async function retry<T>(
  attempt: () => Promise<T>,
  schedule: Schedule,
  signal?: AbortSignal,
  wait: (milliseconds: number, signal?: AbortSignal) => Promise<void> = pause,
): Promise<T> {
  for (let attempts = 1; ; attempts++) {
    throwIfAborted(signal);
    try {
      return await attempt();
    } catch (error) {
      const milliseconds = isAbort(error, signal) ? undefined : schedule(error, attempts);
      if (milliseconds === undefined) throw error;
      await wait(milliseconds, signal);
    }
  }
}
