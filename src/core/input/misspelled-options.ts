/** Unknown options are harmless, since ODMs pass their whole configuration. Those that look like a slip get a warning. */
import type { Options } from './checks';
import { warnOnce } from '../log';

const fold = (name: string): string => name.toLowerCase().replaceAll('_', '');

/**
 * Gives a function that warns, once for each process, of an option that was probably meant as one of `known`.
 * Each is listed with the other names that people try. Another case or an underscore needs no listing.
 */
export function misspellingWarner(known: Record<string, string[]>): (options: Options) => void {
  const meant = new Map(
    Object.entries(known).flatMap(([right, wrong]) => [right, ...wrong].map((name) => [fold(name), right])),
  );
  return (options) => {
    for (const name in options) {
      const right = Object.hasOwn(known, name) || options[name] == null ? undefined : meant.get(fold(name));
      if (!right || options[right] != null) continue;
      const unit = right === 'expiry' ? ', in seconds' : right === 'ttl' ? ', in milliseconds' : '';
      warnOnce(
        'STEWARD_UNKNOWN_OPTION',
        `the option ${JSON.stringify(name)} is ignored here; use "${right}"${unit}`,
      );
    }
  };
}
