/** What the library has under way on a connection, so that closing it need not cancel anything. */
import type { Collection } from 'couchbase';
import { clusterOf, connectionOf } from './sdk-internals';
import { countdown, pause, type Wakeup } from './waiting';

/** Milliseconds in which a callback is expected to start its next call. */
const QUIET = 10;
/** Milliseconds for which calls that begin during the close are served. Something may start them for ever. */
const GRACE = 5000;

interface Batch {
  open: number;
  wakeup: Wakeup;
}

export class Activity {
  /** Whether the connection is waiting for its last calls. */
  isDraining = false;
  #batch: Batch = { open: 0, wakeup: {} };
  #unfinished = 0;
  #started = 0;
  #closed?: Promise<void>;

  constructor(private readonly collection: Collection) {}

  /**
   * Keeps the connection open until the work has settled, which it must do by a timeout of its own. Work that runs
   * the caller's code gets only the grace, since that code may be waiting for the close.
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
