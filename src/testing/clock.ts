/** The server keeps running under a test's fake timers, which replace the globals and may replace these exports. */
import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';

export const { setTimeout, clearTimeout } = timers;

/** Milliseconds since the process started. */
export const uptime: () => number = performance.now.bind(performance);

/** The real time at which it started, in epoch milliseconds. */
export const STARTED_AT = performance.timeOrigin;
