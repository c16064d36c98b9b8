/**
 * Tracks the calls that are running on a connection, so that `disconnect` can wait for them before it closes.
 */
import type { Collection } from 'couchbase';
import { clusterOf, connectionOf } from './sdk-internals';
import { countdown, pause, type Wakeup } from './waiting';

/** A callback often starts another call. The connection counts as idle after this many quiet milliseconds. */
const QUIET = 10;
/** How many milliseconds to wait for calls that start during the close. An app may never stop starting them. */
const GRACE = 5000;

interface Batch {
  open: number;
  wakeup: Wakeup;
}

export class Activity {
  /** True while `close` is waiting for the last calls. */
  isDraining = false;
  #batch: Batch = { open: 0, wakeup: {} };
  #unfinished = 0;
  #started = 0;
  #closed?: Promise<void>;

  constructor(private readonly collection: Collection) {}

  /**
   * Keeps the connection open until `work` has settled. The work must have a timeout of its own.
   *
   * Work that runs the caller's code is only given the `GRACE` period. That code may itself be waiting for
   * the close, so waiting without a limit could deadlock.
   */
  track<T>(work: Promise<T>, runsCallersCode = false): Promise<T> {
    const batch = runsCallersCode ? undefined : this.#batch;
    const end = (): void => {
      this.#unfinished--;
      if (batch && --batch.open === 0) batch.wakeup.wake?.();
    };
    if (batch) batch.open++;
    this.#unfinished++;
    this.#started++;
    work.then(end, end);
    return work;
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#drain().then(() => clusterOf(this.collection).close()));
  }

  async #drain(): Promise<void> {
    this.isDraining = true;
    const begun = this.#batch;
    this.#batch = { open: 0, wakeup: {} };
    while (begun.open) await pause(Infinity, undefined, begun.wakeup);
    const grace = countdown(GRACE);
    for (let seen; (this.#unfinished || seen !== this.#started) && grace() > 0;) {
      seen = this.#unfinished ? undefined : this.#started;
      await pause(QUIET);
    }
    this.isDraining = false;
  }
}

const activities = new WeakMap<object, Activity>();

export function activityOn(collection: Collection): Activity {
  const connection = connectionOf(collection);
  const activity = activities.get(connection) ?? new Activity(collection);
  activities.set(connection, activity);
  return activity;
}
