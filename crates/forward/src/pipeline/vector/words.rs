//! A 32-bit word for each of several packets, with the usual operators.

use std::ops::{Add, BitAnd, BitOr, BitXor, Not, Shl, Shr, Sub};

use locus_tables::Places;
use locus_wire::Word;

/// Four words of one packet.
pub(super) type Row = [u8; 16];

/// One set of vector instructions. A value proves that the processor has it.
pub(super) trait Vectors: Copy {
    /// How many words a register has.
    const WIDTH: usize;
    type Register: Copy;
    /// A truth for each word.
    type Mask: Copy;

    fn run<S, R>(self, state: S, stage: impl FnOnce(S) -> R) -> R;
    fn splat(self, word: u32) -> Self::Register;
    fn load(self, words: &[u32]) -> Self::Register;
    fn store(self, register: Self::Register, words: &mut [u32]);
    /// Fills a register with rows, one after the other from number 0 on.
    fn insert(self, register: Self::Register, square: usize, row: Row) -> Self::Register;
    /// Hands out each row of `a` with its number, followed by the same row of `b`.
    fn pair(self, a: Self::Register, b: Self::Register, take: impl FnMut(usize, [Row; 2]));
    /// Swaps rows and columns in each square of four by four words.
    fn transpose(self, registers: [Self::Register; 4]) -> [Self::Register; 4];

    fn add(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn sub(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn mul(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn and(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn or(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn xor(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn shl(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn shr(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn min(self, a: Self::Register, b: Self::Register) -> Self::Register;

    fn equals(self, a: Self::Register, b: Self::Register) -> Self::Mask;
    fn exceeds(self, a: Self::Register, b: Self::Register) -> Self::Mask;
    fn select(self, mask: Self::Mask, yes: Self::Register, no: Self::Register) -> Self::Register;
    fn both(self, a: Self::Mask, b: Self::Mask) -> Self::Mask;
    fn either(self, a: Self::Mask, b: Self::Mask) -> Self::Mask;
    fn not(self, mask: Self::Mask) -> Self::Mask;
    fn bits(self, mask: Self::Mask) -> u64;
}

/// A word for each packet of a group.
#[derive(Clone, Copy)]
pub(super) struct Words<V: Vectors>(V::Register, V);

/// A truth for each packet of a group.
#[derive(Clone, Copy)]
pub(super) struct Truths<V: Vectors>(V::Mask, V);

/// A `u32` stands for the same word for every packet.
pub(super) trait Operand<V: Vectors> {
    fn register(self, vectors: V) -> V::Register;
}

impl<V: Vectors> Operand<V> for Words<V> {
    #[inline(always)]
    fn register(self, _: V) -> V::Register {
        self.0
    }
}

impl<V: Vectors> Operand<V> for u32 {
    #[inline(always)]
    fn register(self, vectors: V) -> V::Register {
        vectors.splat(self)
    }
}

macro_rules! operators {
    ($($trait:ident::$name:ident = $primitive:ident),+) => {$(
        impl<V: Vectors, T: Operand<V>> $trait<T> for Words<V> {
            type Output = Self;

            #[inline(always)]
            fn $name(self, other: T) -> Self {
                Self(self.1.$primitive(self.0, other.register(self.1)), self.1)
            }
        }
    )+};
}

operators!(
    Add::add = add,
    Sub::sub = sub,
    BitAnd::bitand = and,
    BitOr::bitor = or,
    BitXor::bitxor = xor,
    Shl::shl = shl,
    Shr::shr = shr
);

impl<V: Vectors> Word for Words<V> {
    #[inline(always)]
    fn times(self, factor: u32) -> Self {
        Self(self.1.mul(self.0, self.1.splat(factor)), self.1)
    }
}

impl<V: Vectors> Words<V> {
    #[inline(always)]
    pub(super) fn splat(vectors: V, word: u32) -> Self {
        Self(vectors.splat(word), vectors)
    }

    /// Zero for each packet.
    #[inline(always)]
    pub(super) fn zero(self) -> Self {
        Self::splat(self.1, 0)
    }

    /// The first words of a slice.
    #[inline(always)]
    pub(super) fn load(vectors: V, words: &[u32]) -> Self {
        Self(vectors.load(words), vectors)
    }

    #[inline(always)]
    pub(super) fn store(self, words: &mut [u32]) {
        self.1.store(self.0, words);
    }

    /// The words of four rows of each packet, as they lie in memory. `row` is given the number of the
    /// packet and that of the row. Rows whose words are not used cost nothing.
    #[inline(always)]
    pub(super) fn read(vectors: V, row: impl Fn(usize, usize) -> Row) -> [[Self; 4]; 4] {
        // It is spelled out so that it stays in registers, and each packet's address is used just once.
        let mut rows = [[vectors.splat(0); 4]; 4];
        macro_rules! packets {
            ($($index:literal)+) => {$(
                if $index < V::WIDTH {
                    let (square, line) = ($index / 4, $index % 4);
                    rows[0][line] = vectors.insert(rows[0][line], square, row($index, 0));
                    rows[1][line] = vectors.insert(rows[1][line], square, row($index, 1));
                    rows[2][line] = vectors.insert(rows[2][line], square, row($index, 2));
                    rows[3][line] = vectors.insert(rows[3][line], square, row($index, 3));
                }
            )+};
        }
        packets!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        let [a, b, c, d] = rows;
        [Self::of(vectors, a), Self::of(vectors, b), Self::of(vectors, c), Self::of(vectors, d)]
    }

    #[inline(always)]
    fn of(vectors: V, rows: [V::Register; 4]) -> [Self; 4] {
        let [a, b, c, d] = vectors.transpose(rows);
        [Self(a, vectors), Self(b, vectors), Self(c, vectors), Self(d, vectors)]
    }

    /// The reverse, for two rows.
    #[inline(always)]
    pub(super) fn write(
        [a, b, c, d, e, f, g, h]: [Self; 8],
        mut take: impl FnMut(usize, [Row; 2]),
    ) {
        let vectors = a.1;
        let (first, second) =
            (vectors.transpose([a.0, b.0, c.0, d.0]), vectors.transpose([e.0, f.0, g.0, h.0]));
        vectors.pair(first[0], second[0], inlined!(|square, rows| take(4 * square, rows)));
        vectors.pair(first[1], second[1], inlined!(|square, rows| take(4 * square + 1, rows)));
        vectors.pair(first[2], second[2], inlined!(|square, rows| take(4 * square + 2, rows)));
        vectors.pair(first[3], second[3], inlined!(|square, rows| take(4 * square + 3, rows)));
    }

    #[inline(always)]
    pub(super) fn equals(self, other: impl Operand<V>) -> Truths<V> {
        Truths(self.1.equals(self.0, other.register(self.1)), self.1)
    }

    /// This and [`min`](Self::min) take words as signed.
    #[inline(always)]
    pub(super) fn exceeds(self, other: impl Operand<V>) -> Truths<V> {
        Truths(self.1.exceeds(self.0, other.register(self.1)), self.1)
    }

    #[inline(always)]
    pub(super) fn min(self, other: Self) -> Self {
        Self(self.1.min(self.0, other.0), self.1)
    }

    /// Whether a word has this bit.
    #[inline(always)]
    pub(super) fn has(self, bit: u32) -> Truths<V> {
        (self & bit).equals(bit)
    }

    /// Whether a word is in a list, which is not empty.
    #[inline(always)]
    pub(super) fn is_among<const N: usize>(self, list: [u8; N]) -> Truths<V> {
        let mut is_among = self.equals(u32::from(list[0]));
        for &other in &list[1..] {
            is_among = is_among | self.equals(u32::from(other));
        }
        is_among
    }

    /// Byte number `index` of each word.
    #[inline(always)]
    pub(super) fn byte(self, index: u32) -> Self {
        self >> (8 * index) & 0xff
    }

    /// The big-endian number in that byte and the next.
    #[inline(always)]
    pub(super) fn be16(self, index: u32) -> Self {
        self.byte(index) << 8 | self.byte(index + 1)
    }
}

impl<V: Vectors> Truths<V> {
    #[inline(always)]
    pub(super) fn select(self, yes: impl Operand<V>, no: impl Operand<V>) -> Words<V> {
        Words(self.1.select(self.0, yes.register(self.1), no.register(self.1)), self.1)
    }

    #[inline(always)]
    pub(super) fn any(self) -> bool {
        self.1.bits(self.0) != 0
    }

    /// Where it holds, for a group that starts at the place `first`.
    #[inline(always)]
    pub(super) fn places(self, first: usize) -> Places {
        Places(self.1.bits(self.0) << first)
    }
}

impl<V: Vectors> BitAnd for Truths<V> {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.1.both(self.0, other.0), self.1)
    }
}

impl<V: Vectors> BitOr for Truths<V> {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.1.either(self.0, other.0), self.1)
    }
}

impl<V: Vectors> Not for Truths<V> {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self(self.1.not(self.0), self.1)
    }
}
