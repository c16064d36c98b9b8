/**
 * An app can hold two installed copies of this library, each with its own error classes. This makes `instanceof`
 * recognize the errors of either copy, by comparing the names of the classes.
 */

/** A class's own `name` is not enough, because a bundler may rename the class. */
const CLASS_NAME = Symbol.for('couchbase-steward.errorClass');

type Prototype = { [CLASS_NAME]?: string; constructor?: { name?: string } };

/** The names of an object's class and of its base classes. Copies before 1.0.0 have no `CLASS_NAME`. */
function classNamesOf(value: object): unknown[] {
  const prototype = Object.getPrototypeOf(value) as Prototype | null;
  if (!prototype) return [];
  const name = Object.hasOwn(prototype, CLASS_NAME) ? prototype[CLASS_NAME] : prototype.constructor?.name;
  return [name, ...classNamesOf(prototype)];
}

/** Makes `instanceof` on these classes true for the errors of the same class in another copy. */
export function shareBetweenCopies(classes: Record<string, { prototype: object }>): void {
  for (const [name, Class] of Object.entries(classes)) {
    Object.defineProperty(Class.prototype, CLASS_NAME, { value: name });
    Object.defineProperty(Class, Symbol.hasInstance, {
      configurable: true,
      value(this: unknown, value: unknown): boolean {
        if (Function.prototype[Symbol.hasInstance].call(this, value)) return true;
        // A user's subclass inherits this method, and must not match every error of its base class.
        if (this !== Class || typeof value !== 'object' || !value) return false;
        const names = classNamesOf(value);
        return names.includes(name) && names.includes('StewardError');
      },
    });
  }
}

/**
 * A map that all copies of the library share. It lets one copy see what another has recorded about an error.
 */
export function sharedMap<V>(name: string): WeakMap<object, V> {
  const registry = globalThis as Record<symbol, WeakMap<object, V> | undefined>;
  return (registry[Symbol.for(`couchbase-steward.${name}`)] ??= new WeakMap());
}
