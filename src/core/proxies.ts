/**
 * Dependency injection containers and tracers wrap objects in a `Proxy`, and `#private` members cannot be
 * reached through one. These helpers run a call on the real object instead.
 */

// The property holds a function that returns the object. If it held the object itself, a proxy that wraps
// nested objects would wrap that too.
const SELF = Symbol('self');

/** The real object behind any proxies, if its constructor has called `markProxyTarget`. */
export const unproxied = <T>(object: T): T =>
  (object as { [SELF]?: () => T } | undefined)?.[SELF]?.() ?? object;

export function markProxyTarget(instance: object): void {
  Object.defineProperty(instance, SELF, { value: () => instance, configurable: true, writable: true });
}

type Member = (this: unknown, ...args: unknown[]) => unknown;

function forwarding(original: Member): Member {
  const forward: Member = function (...args) {
    return original.apply(unproxied(this), args);
  };
  return Object.defineProperty(forward, 'name', { value: original.name });
}

/** Makes each method, getter and setter of a class run on the real object when it is called through a proxy. */
export function forwardProxyCalls({ prototype }: { prototype: object }): void {
  for (const name of Reflect.ownKeys(prototype)) {
    if (name === 'constructor') continue;
    const descriptor = Object.getOwnPropertyDescriptor(prototype, name) as Record<string, Member | undefined>;
    for (const kind of ['value', 'get', 'set']) {
      const original = descriptor[kind];
      if (original) Object.defineProperty(prototype, name, { [kind]: forwarding(original) });
    }
  }
}
