/**
 * Gives each distinct number of a document a distinct double, called its stand-in. A number gets its nearest
 * double if no other number needs that one. Numbers that round to the same double get neighbouring doubles,
 * in their true order.
 *
 * The code works on the bits of the doubles. Positive doubles are ordered like their bits, so adding 1 to the
 * bits gives the next double.
 */
import { compareMagnitudes, magnitudeOf, type Magnitude } from './numbers';

const view = new DataView(new ArrayBuffer(8));
const bitsOf = (value: number): bigint => (view.setFloat64(0, value), view.getBigUint64(0));
const doubleAt = (bits: bigint): number => (view.setBigUint64(0, bits), view.getFloat64(0));

/**
 * Whether a program could easily compute this value itself, like 1 or 0.25. Such a value is never the
 * stand-in of another number. Otherwise a counter that reaches 1 would be stored as the
 * 1.00000000000000000001 from elsewhere in the document.
 */
export const isOrdinary = (value: number): boolean =>
  value === 0 ||
  (value > 1e-300 && value <= Number.MAX_SAFE_INTEGER && Number(value.toPrecision(15)) === value);

interface Slot extends Magnitude {
  /** At first the bits of the number's nearest double. After `place`, those of its stand-in. */
  bits: bigint;
  /** True for a short number or a safe integer, which should keep its own double. Other numbers move aside. */
  isAnchor: boolean;
  isOrdinary: boolean;
}

function slotFor(magnitude: Magnitude, value: number): Slot {
  const isShort =
    magnitude.digits.length <= 15 && (magnitude.digits === '' || (value > 1e-300 && value < 1e300));
  const isExactInteger = Number.isSafeInteger(value) && magnitude.digits.length <= magnitude.exponent;
  return {
    ...magnitude,
    bits: bitsOf(value),
    isAnchor: isShort || isExactInteger,
    isOrdinary: isShort && isOrdinary(value),
  };
}

/** Starting at `bits` and going up or down, finds the first double that may be used as a stand-in. */
function usable(bits: bigint, step: 1n | -1n): bigint {
  while (bits >= 0n && isOrdinary(doubleAt(bits))) bits += step;
  return bits;
}

/**
 * Moves the last of these slots down until all are below `ceiling`. If they would reach `floor`, changes
 * nothing and returns false.
 */
function makeRoom(slots: Slot[], floor: bigint, ceiling: bigint): boolean {
  if (BigInt(slots.length) >= ceiling - floor) return false;
  const moves = new Map<Slot, bigint>();
  for (let at = slots.length - 1; at >= 0 && (slots[at] as Slot).bits >= ceiling; at--) {
    ceiling = usable(ceiling - 1n, -1n);
    if (ceiling <= floor) return false;
    moves.set(slots[at] as Slot, ceiling);
  }
  for (const [slot, bits] of moves) slot.bits = bits;
  return true;
}

/**
 * Assigns the stand-ins. Each slot goes above the one before it, and an anchor pushes earlier slots back
 * down.
 */
function place(ascending: Slot[]): void {
  /** The last anchor that kept its own double, and the slots that have been placed since. */
  let floor = -1n;
  let movable: Slot[] = [];
  for (const slot of ascending) {
    if (slot.isAnchor && makeRoom(movable, floor, slot.bits)) {
      floor = slot.bits;
      movable = [];
    } else if (!slot.isOrdinary) {
      // We also get here for an anchor when too many numbers lie below it. Then it moves up like any other
      // number. Only an ordinary value never moves, so the numbers below it pass it and lose their order.
      const above = (movable.at(-1)?.bits ?? floor) + 1n;
      slot.bits = usable(slot.bits > above ? slot.bits : above, 1n);
      movable.push(slot);
    }
  }
  makeRoom(movable, floor, bitsOf(Infinity) + 1n);
}

/** Returns the absolute value of each literal's stand-in. All the literals must have the same sign. */
export function standInsFor(literals: string[]): number[] {
  const slots = new Map<string, Slot>();
  const slotOf = (literal: string): Slot => {
    const magnitude = magnitudeOf(literal);
    const id = `${magnitude.digits}e${magnitude.exponent}`;
    const slot = slots.get(id) ?? slotFor(magnitude, Math.abs(Number(literal)));
    slots.set(id, slot);
    return slot;
  };
  const literalSlots = literals.map(slotOf);
  // 1.00000000000000000001 must compare as greater than 1, even if the document contains no 1. So we add a
  // slot for each ordinary value that a number rounds to.
  for (const { bits, isAnchor } of literalSlots)
    if (!isAnchor && isOrdinary(doubleAt(bits))) slotOf(String(doubleAt(bits)));
  place([...slots.values()].sort(compareMagnitudes));
  return literalSlots.map(({ bits }) => doubleAt(bits));
}
