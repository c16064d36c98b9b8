/**
 * When a whole window of a multi-key call times out, one node may be silent, whose keys alone should fail, or the
 * cluster may be gone, and the call should end. The search tells which in two steps:
 *
 * 1. It looks up keys all over the cluster. That is harmless, so no further write is put in doubt.
 * 2. If anything answers, the call sends one of its own keys from each vbucket, until one of them is answered.
 *    If none is, every unsent key lives where a request like it has just timed out.
 *
 * Neither step may take a timeout for each window, so each sends more at once for as long as nothing answers.
 */
import { isUnansweredTimeout } from './errors/classify';
import { probeKeys, vbucketOf } from './vbuckets';
import { within } from './waiting';

const WIDENING = 4;
const WAVES_PER_TIMEOUT = 10;

/** Starts requests in growing waves, and gives `true` as soon as one is answered. Each says whether it was. */
export async function untilAnswered(
  requests: Iterable<() => Promise<boolean>>,
  firstWave: number,
  timeout: number,
): Promise<boolean> {
  const sent: Promise<boolean>[] = [];
  const anyAnswer = (): Promise<boolean> =>
    Promise.any(sent.map((each) => each.then((isAnswered) => isAnswered || Promise.reject()))).catch(
      () => false,
    );
  let limit = firstWave;
  for (const start of requests) {
    if (sent.length === limit) {
      if (await within(timeout / WAVES_PER_TIMEOUT, anyAnswer())) return true;
      limit *= WIDENING;
    }
    sent.push(start());
  }
  return anyAnswer();
}

/** A harmless request for a key, with a timeout in milliseconds. */
export type Probe = (key: string, timeout: number) => Promise<unknown>;

export function isAnyNodeAnswering(probe: Probe, timeout: number): Promise<boolean> {
  const ask = (key: string) => (): Promise<boolean> =>
    probe(key, Math.ceil(timeout)).then(
      () => true,
      (error) => !isUnansweredTimeout(error),
    );
  return untilAnswered(probeKeys().map(ask), 1, timeout);
}

/** Of these places in `keys`, the first one in each vbucket. */
export function* onePerVbucket(keys: readonly string[], places: Iterable<number>): Iterable<number> {
  const tried = new Set<number>();
  for (const place of places) {
    const vbucket = vbucketOf(keys[place] as string);
    if (!tried.has(vbucket)) yield place;
    tried.add(vbucket);
  }
}
