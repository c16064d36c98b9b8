/**
 * A waiter can only poll, so a holder that retakes a lock at once would leave it a gap too short to hit.
 * After holding a key back to back for a while, this process therefore leaves it free for longer than a poll takes.
 */
import { now, pause } from '../core/waiting';

/** Milliseconds between a waiter's tries, before jitter adds up to half as much again. */
export const LOCK_POLL = 50;
const GAP = LOCK_POLL * 2;
const LONGEST_STREAK = 400;

/** The keys that were released within the last gap, oldest first. */
const streaks = new Map<string, { since: number; releasedAt: number }>();

/** Waits if it is the others' turn. Gives a function to call once the keys have been held and released. */
export async function awaitTurn(
  keys: string[],
  signal: AbortSignal | undefined,
): Promise<(heldFrom: number) => void> {
  let since = Infinity;
  let wait = 0;
  for (const streak of keys.flatMap((key) => streaks.get(key) ?? [])) {
    const gapLeft = streak.releasedAt + GAP - now();
    if (gapLeft <= 0) continue;
    if (streak.releasedAt - streak.since >= LONGEST_STREAK) wait = Math.max(wait, gapLeft);
    else since = Math.min(since, streak.since);
  }
  await pause(wait, signal);

  return (heldFrom) => {
    const releasedAt = now();
    for (const [key, streak] of streaks) {
      if (streak.releasedAt + GAP > releasedAt) break;
      streaks.delete(key);
    }
    for (const key of keys) {
      streaks.delete(key);
      streaks.set(key, { since: wait ? heldFrom : Math.min(since, heldFrom), releasedAt });
    }
  };
}
