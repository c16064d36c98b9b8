import {
  checkBoolean,
  checkCount,
  checkDuration,
  checkFunction,
  checkLockTime,
  checkOptions,
  optional,
  type Options,
} from '../core/checks';
import { checkInterval } from '../core/retry';
import { slipsOf } from '../core/slips';
import type { AtomicSettings, DriverConfig } from './types';

type Settings = Pick<DriverConfig, keyof AtomicSettings>;

const ATOMIC_DEFAULTS: Settings = {
  atomicLock: false,
  lockTime: 15,
  atomicTimeout: 10_000,
  preserveExpiry: false,
};

const warnOfSlips = slipsOf({
  atomicLock: ['lock'],
  atomicRetryTimes: ['retries', 'retryTimes', 'maxRetries'],
  atomicRetryInterval: ['retryInterval'],
  atomicTimeout: [],
  retryTemporaryErrors: ['retryTemporaryError'],
  saveOptions: ['writeOptions'],
});

export function atomicSettings(options: Options, base: Settings): Settings {
  warnOfSlips(options);
  return {
    atomicLock: optional('atomicLock', options.atomicLock, checkBoolean) ?? base.atomicLock,
    lockTime: checkLockTime(options.lockTime ?? base.lockTime),
    atomicRetryTimes:
      optional('atomicRetryTimes', options.atomicRetryTimes, checkCount) ?? base.atomicRetryTimes,
    atomicRetryInterval:
      optional('atomicRetryInterval', options.atomicRetryInterval, checkInterval) ?? base.atomicRetryInterval,
    atomicTimeout: optional('atomicTimeout', options.atomicTimeout, checkDuration) ?? base.atomicTimeout,
    preserveExpiry: optional('preserveExpiry', options.preserveExpiry, checkBoolean) ?? base.preserveExpiry,
  };
}

/** Unknown keys stay on the copy, because ODMs pass their whole configuration and read it back. */
export function driverConfig(given: unknown): DriverConfig {
  const options = checkOptions(given);
  return {
    ...options,
    ...atomicSettings(options, ATOMIC_DEFAULTS),
    retryTemporaryErrors:
      optional('retryTemporaryErrors', options.retryTemporaryErrors, checkBoolean) ?? false,
    tempRetryTimes: optional('tempRetryTimes', options.tempRetryTimes, checkCount) ?? 5,
    tempRetryInterval: optional('tempRetryInterval', options.tempRetryInterval, checkInterval) ?? 50,
    onRetry: optional('onRetry', options.onRetry, checkFunction),
    missing: optional('missing', options.missing, checkBoolean) ?? true,
    concurrency: optional('concurrency', options.concurrency, checkCount) ?? 512,
  };
}
