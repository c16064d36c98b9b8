/**
 * Clocks and timers. Every timer is cleared when it is no longer needed, and still fires under a test's fake
 * timers.
 */
import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';
import { onAbort } from './signals';

// Saved at load time, because fake timers replace the globals and may replace these exports too.
const { setTimeout: realSetTimeout, clearTimeout: realClearTimeout, setImmediate: realSetImmediate } = timers;

const MAX_TIMER = 2 ** 31 - 1;
const NOTHING = (): void => {};

/** Milliseconds on the monotonic clock. */
export const now: () => number = performance.now.bind(performance);

/** Runs the action on the next turn of the event loop. */
export const nextTurn = (action: () => void): void => void realSetImmediate(action);

/** Node fires a timer at once if its delay is too long or infinite, so we cap the delay. */
const bounded = (milliseconds: number): number => Math.min(Math.max(Math.ceil(milliseconds), 0), MAX_TIMER);

/** Runs the action after the delay. Returns a function that cancels it. */
export function startTimer(milliseconds: number, action: () => void): () => void {
  const timer = realSetTimeout(action, bounded(milliseconds));
  return () => realClearTimeout(timer);
}

/** Like `startTimer`, but on a test's fake clock. Does nothing if there is none. */
function startFakeTimer(milliseconds: number, action: () => void): () => void {
  const { setTimeout, clearTimeout } = globalThis;
  if (setTimeout === realSetTimeout) return NOTHING;
  const timer = setTimeout(action, bounded(milliseconds));
  return () => clearTimeout(timer);
}

/** Lets other code end a `pause` early. */
export interface Wakeup {
  wake?: () => void;
}

/**
 * Resolves after the delay, on an abort, or on `wakeup.wake()`. A test can also end it by advancing a fake
 * clock.
 */
export function pause(milliseconds: number, signal?: AbortSignal, wakeup: Wakeup = {}): Promise<void> {
  return new Promise((resolve) => {
    if (milliseconds <= 0 || signal?.aborted) return resolve();
    const end = (): void => {
      wakeup.wake = undefined;
      for (const stop of stops) stop();
      resolve();
    };
    const stops = [startTimer(milliseconds, end), startFakeTimer(milliseconds, end), onAbort(signal, end)];
    wakeup.wake = end;
  });
}

/** The promise's result, or `undefined` if the promise takes longer than the delay. */
export async function within<T>(milliseconds: number, promise: Promise<T>): Promise<T | undefined> {
  if (milliseconds === Infinity) return promise;
  let cancel = NOTHING;
  try {
    return (
      (await Promise.race([
        promise,
        new Promise<void>((resolve) => (cancel = startTimer(milliseconds, resolve))),
      ])) ?? undefined
    );
  } finally {
    cancel();
  }
}

/**
 * Returns a function that gives the time left. It uses the wall clock or the monotonic clock, whichever has
 * moved further, because only the wall clock moves while a machine is suspended.
 */
export function countdown(milliseconds: number): () => number {
  const [wall, monotonic] = [Date.now(), now()];
  return () => milliseconds - Math.max(Date.now() - wall, now() - monotonic);
}
