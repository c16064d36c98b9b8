/** Abort signals of any make. Those of jsdom and of polyfills may lack `throwIfAborted`, and even `reason`. */

type Listener = (reason: unknown) => void;

const NOTHING = (): void => {};
const listenersBySignal = new WeakMap<AbortSignal, { all: Set<Listener>; notify: () => void }>();
const standInReasons = new WeakMap<AbortSignal, Error>();

/** What a call rejects with once this signal has aborted. Always the same. */
export function reasonOf(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  const reason =
    standInReasons.get(signal) ?? Object.assign(new Error('the call was aborted'), { name: 'AbortError' });
  standInReasons.set(signal, reason);
  return reason;
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw reasonOf(signal);
}

/** Such an error belongs to the caller, and to every call that shares the signal, so nothing may be noted on it. */
export const isAbort = (error: unknown, signal: AbortSignal | undefined): boolean =>
  signal?.aborted === true && error === reasonOf(signal);

/**
 * Calls `listener` with the reason on abort, and gives a function that stops listening.
 * All share one listener on the signal, or Node would warn of a leak past ten concurrent calls.
 */
export function onAbort(signal: AbortSignal | undefined, listener: Listener): () => void {
  if (!signal) return NOTHING;
  const all = listenersBySignal.get(signal)?.all ?? new Set<Listener>();
  const shared = listenersBySignal.get(signal) ?? {
    all,
    notify: () => all.forEach((each) => each(reasonOf(signal))),
  };
  listenersBySignal.set(signal, shared);
  if (all.size === 0) signal.addEventListener('abort', shared.notify);
  all.add(listener);
  return () => {
    if (all.delete(listener) && all.size === 0) signal.removeEventListener('abort', shared.notify);
  };
}

/** Stops waiting on abort. Only for work that changes nothing, since it goes on unseen. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const stopListening = onAbort(signal, (reason) => {
      stopListening();
      reject(reason);
    });
    void work.then(resolve, reject).then(stopListening);
    throwIfAborted(signal);
  });
}
