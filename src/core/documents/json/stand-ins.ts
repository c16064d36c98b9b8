/**
 * Gives each distinct number of a document a distinct double, its "stand-in". A number whose own double is free gets
 * that one. Numbers that collide get neighbouring doubles, in their true order.
 *
 * Positive doubles are ordered like their bits, so the work is done on those: the next double is the next integer.
 */
import { compareMagnitudes, magnitudeOf, type Magnitude } from './numbers';

const view = new DataView(new ArrayBuffer(8));
const bitsOf = (value: number): bigint => (view.setFloat64(0, value), view.getBigUint64(0));
const doubleAt = (bits: bigint): number => (view.setBigUint64(0, bits), view.getFloat64(0));

/**
 * Whether a program could as well have computed this value, such as 1 or 0.25. It is never another number's stand-in,
 * or a count that reaches 1 would be stored as the 1.00000000000000000001 beside it.
 */
export const isOrdinary = (value: number): boolean =>
  value === 0 ||
  (value > 1e-300 && value <= Number.MAX_SAFE_INTEGER && Number(value.toPrecision(15)) === value);

interface Slot extends Magnitude {
  /** Its nearest double, and then its stand-in. */
  bits: bigint;
  /** Whether it should read as itself. The others make room for it. */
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

/** The first double from `bits` on, upward or downward, that may be a stand-in. */
function usable(bits: bigint, step: 1n | -1n): bigint {
  while (bits >= 0n && isOrdinary(doubleAt(bits))) bits += step;
  return bits;
}

/** Moves the last of these slots down until all are below `ceiling`. Changes nothing if they would reach `floor`. */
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

/** Each slot goes just above the one before it, and each anchor pushes those before it back down. */
function place(ascending: Slot[]): void {
  /** The last anchor that kept its double, and the slots since then. */
  let floor = -1n;
  let movable: Slot[] = [];
  for (const slot of ascending) {
    if (slot.isAnchor && makeRoom(movable, floor, slot.bits)) {
      floor = slot.bits;
      movable = [];
    } else if (!slot.isOrdinary) {
      // If too many numbers lie between two anchors, an ordinary one stays and is overtaken. Any other is moved too.
      const above = (movable.at(-1)?.bits ?? floor) + 1n;
      slot.bits = usable(slot.bits > above ? slot.bits : above, 1n);
      movable.push(slot);
    }
  }
  makeRoom(movable, floor, bitsOf(Infinity) + 1n);
}

/** The stand-in for each of these literals, which all have the same sign, without that sign. */
export function standInsFor(literals: string[]): number[] {
  const slots = new Map<string, Slot>();
  const slotOf = (literal: string): Slot => {
    const magnitude = magnitudeOf(literal);
    const id = `${magnitude.digits}e${magnitude.exponent}`;
    const slot = slots.get(id) ?? slotFor(magnitude, Math.abs(Number(literal)));
    slots.set(id, slot);
    return slot;
  };
  const own = literals.map(slotOf);
  // A number that rounds to an ordinary value must stay on its true side of that, even if the document lacks it.
  for (const { bits, isAnchor } of own)
    if (!isAnchor && isOrdinary(doubleAt(bits))) slotOf(String(doubleAt(bits)));
  place([...slots.values()].sort(compareMagnitudes));
  return own.map(({ bits }) => doubleAt(bits));
}
