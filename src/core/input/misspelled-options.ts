/**
 * Unknown options are ignored, because ODMs pass their whole configuration. One that looks like a mistake for
 * a known option gets a warning.
 */
import type { Options } from './checks';
import { warnOnce } from '../log';

const fold = (name: string): string => name.toLowerCase().replaceAll('_', '');

/**
 * Returns a function that warns, once for each process, about an option that was probably meant to be one of
 * `known`. `known` maps each option to the wrong names that people try. Names that differ only in case or
 * underscores are recognized without being listed.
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
