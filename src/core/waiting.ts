/** Clocks and timers. They leave nothing behind, and keep going under a test's fake timers. */
import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';
import { onAbort } from './signals';

// Taken now, because fake timers replace the globals and may replace these exports too.
const { setTimeout: realSetTimeout, clearTimeout: realClearTimeout, setImmediate: realSetImmediate } = timers;

const MAX_TIMER = 2 ** 31 - 1;
const NOTHING = (): void => {};

/** Milliseconds on a clock that never jumps. */
export const now: () => number = performance.now.bind(performance);

/** Runs the action on the next turn of the event loop. */
export const nextTurn = (action: () => void): void => void realSetImmediate(action);

/** Node fires at once for a very long or infinite delay. */
const bounded = (milliseconds: number): number => Math.min(Math.max(Math.ceil(milliseconds), 0), MAX_TIMER);

/** Runs the action after the delay. Gives a function that cancels it. */
export function startTimer(milliseconds: number, action: () => void): () => void {
  const timer = realSetTimeout(action, bounded(milliseconds));
  return () => realClearTimeout(timer);
}

/** The same on a fake clock, if there is one. */
function startFakeTimer(milliseconds: number, action: () => void): () => void {
  const { setTimeout, clearTimeout } = globalThis;
  if (setTimeout === realSetTimeout) return NOTHING;
  const timer = setTimeout(action, bounded(milliseconds));
  return () => clearTimeout(timer);
}

/** Lets somebody else end a `pause`. */
export interface Wakeup {
  wake?: () => void;
}

/** Resolves after the delay, or on an abort or the alarm. A test can cut it short by advancing a fake clock. */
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

/** What the promise gives, or `undefined` if that takes longer than the delay. */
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

/** Counts down by whichever clock has moved further: a suspended machine moves only the wall clock. */
export function countdown(milliseconds: number): () => number {
  const [wall, monotonic] = [Date.now(), now()];
  return () => milliseconds - Math.max(Date.now() - wall, now() - monotonic);
}
