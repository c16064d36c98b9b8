import { isSilence } from './classify';
import { onAbort } from './waiting';

/** Stands for an item's result when its work failed. */
export class Failure {
  constructor(readonly error: Error) {}
}

export interface FanOutOptions {
  concurrency: number;
  signal?: AbortSignal;
  /** On abort, let the requests in flight end first, so that no write lands after the rejection. */
  drain?: boolean;
}

/**
 * The one fan-out: runs `work` for each item, `concurrency` at a time, and gives the outcomes in order.
 * It rejects only on abort. When a whole window times out with no answer between, the server is taken to be
 * gone, and the items not yet sent fail with that timeout.
 */
export function fanOut<Item, Result>(
  items: readonly Item[],
  work: (item: Item) => Promise<Result>,
  { concurrency, signal, drain }: FanOutOptions,
): Promise<(Result | Failure)[]> {
  return new Promise((resolve, reject) => {
    const outcomes = new Array<Result | Failure>(items.length);
    const burst = concurrency < 32 ? 1 : Math.floor(concurrency / 2);
    let next = 0;
    let inFlight = 0;
    let silences = 0;

    const finish = (): void => {
      stopListening();
      if (signal?.aborted) reject(signal.reason);
      else resolve(outcomes);
    };
    const record = (index: number, outcome: Result | Failure): void => {
      outcomes[index] = outcome;
      inFlight--;
      silences = outcome instanceof Failure && isSilence(outcome.error) ? silences + 1 : 0;
      // After a timeout, wait for a sign of life before sending more.
      if (silences > 0 && inFlight > 0) return;
      if (silences > 1) {
        outcomes.fill(outcome, next);
        next = items.length;
      }
      // Refilling in bursts lets the SDK write many requests at once, which is measurably quicker.
      if (concurrency - inFlight >= burst) fill();
    };
    const fill = (): void => {
      while (inFlight < concurrency && next < items.length && !signal?.aborted) {
        const index = next++;
        inFlight++;
        work(items[index] as Item).then(
          (result) => record(index, result),
          (error: Error) => record(index, new Failure(error)),
        );
      }
      if (inFlight === 0) finish();
    };

    const stopListening = onAbort(drain ? undefined : signal, finish);
    fill();
  });
}
