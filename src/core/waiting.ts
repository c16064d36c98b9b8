/** Timers and abort listeners that leave nothing behind. */

const MAX_TIMER = 2 ** 31 - 1;
const NOTHING = (): void => {};
const listenersBySignal = new WeakMap<AbortSignal, { all: Set<() => void>; notify: () => void }>();

/** `setTimeout` that does not fire at once for a very long or infinite delay. */
export const startTimer = (milliseconds: number, action: () => void): NodeJS.Timeout =>
  setTimeout(action, Math.min(Math.max(Math.ceil(milliseconds), 0), MAX_TIMER));

/**
 * Calls `listener` on abort, and gives a function that stops listening.
 * All share one listener on the signal, or Node would warn of a leak past ten concurrent calls.
 */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return NOTHING;
  const all = listenersBySignal.get(signal)?.all ?? new Set();
  const shared = listenersBySignal.get(signal) ?? { all, notify: () => all.forEach((each) => each()) };
  listenersBySignal.set(signal, shared);
  if (all.size === 0) signal.addEventListener('abort', shared.notify);
  all.add(listener);
  return () => {
    if (all.delete(listener) && all.size === 0) signal.removeEventListener('abort', shared.notify);
  };
}

/** Resolves after the delay, or as soon as the signal aborts. */
export function pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (milliseconds <= 0 || signal?.aborted) return resolve();
    const end = (): void => {
      clearTimeout(timer);
      stopListening();
      resolve();
    };
    const timer = startTimer(milliseconds, end);
    const stopListening = onAbort(signal, end);
  });
}

/** What the promise gives, or `undefined` if that takes longer than the delay. */
export async function within<T>(milliseconds: number, promise: Promise<T>): Promise<T | undefined> {
  let timer: NodeJS.Timeout | undefined;
  try {
    return (
      (await Promise.race([
        promise,
        new Promise<void>((resolve) => (timer = startTimer(milliseconds, resolve))),
      ])) ?? undefined
    );
  } finally {
    clearTimeout(timer);
  }
}

/** Counts down by whichever clock has moved further: a suspended machine moves only the wall clock. */
export function countdown(milliseconds: number): () => number {
  const [wall, monotonic] = [Date.now(), performance.now()];
  return () => milliseconds - Math.max(Date.now() - wall, performance.now() - monotonic);
}
