/** Containers and tracers hand out objects behind a `Proxy`, through which `#private` members cannot be reached. */

// A function, because a proxy that wraps nested objects leaves the result of a call alone.
const SELF = Symbol('self');

/** The object behind any proxies, if its constructor has called `anchor`. */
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

/** Makes each method, getter and setter of a class run on the object behind the proxy that it was called on. */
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
