//! Every level of this CPU, and the models of the others, against the reference.

use super::{Random, reference, slices};
use crate::extension::{aggregate_on, combine_elements_on, combine_on, powers_on};
use crate::kernel::product::Prepared;
use crate::kernel::tiles::Writing;
use crate::{Element, Fingerprinter, Level, gf_inv, gf_mul, mul, pow, self_check};

/// `TALLYSTICK_EXPECT_LEVELS` names the levels that an emulated CPU must show, and leaves the slow models out.
fn levels() -> Vec<Level> {
    let levels = Level::available();
    let Ok(expected) = std::env::var("TALLYSTICK_EXPECT_LEVELS") else {
        return [levels, Level::models().into()].concat();
    };
    assert_eq!(levels.iter().map(|level| level.name()).collect::<Vec<_>>().join(","), expected);
    levels
}

/// Checks one product on every level. Slices start anywhere, and no byte around an output may change.
fn check_product(random: &mut Random, coefficients: &[Vec<u8>], length: usize) {
    let columns = coefficients[0].len();
    let buffers: Vec<Vec<u8>> = (0..columns).map(|_| random.bytes(length + 64)).collect();
    let inputs: Vec<&[u8]> = buffers.iter().map(|buffer| &buffer[random.below(64)..][..length]).collect();
    check_product_of(random, coefficients, &inputs, length);
}

fn check_product_of(random: &mut Random, coefficients: &[Vec<u8>], inputs: &[&[u8]], length: usize) {
    let columns = inputs.len();
    let sums: Vec<Vec<u8>> = coefficients.iter().map(|row| reference::weighted_sum(row, inputs, length)).collect();
    let before: Vec<Vec<u8>> = sums.iter().map(|_| random.bytes(length + 192)).collect();
    let starts: Vec<usize> = sums.iter().map(|_| 64 + random.below(64)).collect();
    for writing in [Writing::Store, Writing::Add, Writing::Stream] {
        let add = writing == Writing::Add;
        let mut expected = before.clone();
        for ((buffer, sum), &start) in expected.iter_mut().zip(&sums).zip(&starts) {
            buffer[start..].iter_mut().zip(sum).for_each(|(byte, term)| *byte = if add { *byte ^ term } else { *term });
        }
        for level in levels() {
            let mut actual = before.clone();
            let mut outputs: Vec<_> =
                actual.iter_mut().zip(&starts).map(|(all, &at)| &mut all[at..][..length]).collect();
            let matrix = Prepared::new(level, sums.len(), columns, |row, column| coefficients[row][column]);
            matrix.write(inputs, &mut outputs, writing);
            assert!(actual == expected, "{level:?}, {}×{columns}, {length} bytes, {writing:?}", sums.len());
        }
    }
}

fn check_random_product(random: &mut Random, rows: usize, columns: usize, length: usize) {
    let coefficients: Vec<Vec<u8>> = (0..rows).map(|_| random.bytes(columns)).collect();
    check_product(random, &coefficients, length);
}

#[test]
fn every_level_passes_its_self_check() {
    levels().into_iter().for_each(|level| assert!(self_check::passes(level), "{level:?}"));
}

#[test]
fn every_product_of_two_bytes_is_right() {
    let all: Vec<u8> = (0..=255).collect();
    for c in 0..=255 {
        let expected = reference::weighted_sum(&[c], &[&all], 256);
        assert_eq!(all.iter().map(|&x| gf_mul(c, x)).collect::<Vec<_>>(), expected);
        assert_eq!(gf_mul(c, gf_inv(c)), c.min(1));
        for level in levels() {
            let mut actual = vec![0; 256];
            Prepared::new(level, 1, 1, |_, _| c).apply(&[&all], &mut [&mut actual], false);
            assert_eq!(actual, expected, "{level:?}, {c}");
        }
    }
}

#[test]
fn products_are_right_at_every_short_length_and_alignment() {
    let mut random = Random::new();
    for length in 0..=260 {
        let (rows, columns) = (1 + random.below(6), 1 + random.below(5));
        check_random_product(&mut random, rows, columns, length);
    }
}

#[test]
fn products_are_right_in_every_shape_and_across_tiles() {
    let mut random = Random::new();
    for rows in 1..=9 {
        for columns in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 17] {
            let length = 1000 + random.below(300);
            check_random_product(&mut random, rows, columns, length);
        }
    }
    check_random_product(&mut random, 5, 251, 2100);
    check_random_product(&mut random, 255, 1, 333);
    check_random_product(&mut random, 6, 11, 33_001);
    check_random_product(&mut random, 2, 2, 131_201);
}

#[test]
fn wide_products_are_right_whether_or_not_their_inputs_share_a_cache_set() {
    let mut random = Random::new();
    for (rows, columns) in [(3, 17), (4, 20), (6, 21)] {
        for stride in [4096, 4096 + 320] {
            let buffer = random.bytes(columns * stride);
            let inputs: Vec<&[u8]> = buffer.chunks(stride).map(|chunk| &chunk[..2100]).collect();
            let coefficients: Vec<Vec<u8>> = (0..rows).map(|_| random.bytes(columns)).collect();
            check_product_of(&mut random, &coefficients, &inputs, 2100);
        }
    }
}

#[test]
fn rows_that_sum_to_one_give_the_same_products_by_their_shortcut() {
    let mut random = Random::new();
    for rows in 1..=5 {
        for columns in 1..=11 {
            let mut coefficients: Vec<Vec<u8>> = (0..rows).map(|_| random.bytes(columns - 1)).collect();
            coefficients.iter_mut().for_each(|row| row.push(row.iter().fold(1, |sum, c| sum ^ c)));
            check_product(&mut random, &coefficients, 300);
            check_product(&mut random, &coefficients, 1301);
            coefficients[rows - 1][0] ^= 1;
            check_product(&mut random, &coefficients, 300);
        }
    }
}

#[test]
fn outputs_that_share_their_place_in_a_cache_line_are_right_when_streamed() {
    let mut random = Random::new();
    for (rows, columns, length) in [(1, 1, 1024), (2, 4, 1088), (4, 10, 4160), (3, 17, 33_024), (9, 2, 16_448)] {
        let coefficients: Vec<Vec<u8>> = (0..rows).map(|_| random.bytes(columns)).collect();
        let inputs: Vec<Vec<u8>> = (0..columns).map(|_| random.bytes(length)).collect();
        let sums = coefficients.iter().flat_map(|row| reference::weighted_sum(row, &slices(&inputs), length));
        let expected: Vec<u8> = sums.collect();
        for level in levels() {
            let mut buffer = random.bytes(rows * length + 64);
            let actual = &mut buffer[random.below(64)..][..rows * length];
            let matrix = Prepared::new(level, rows, columns, |row, column| coefficients[row][column]);
            matrix.write(&slices(&inputs), &mut actual.chunks_mut(length).collect::<Vec<_>>(), Writing::Stream);
            assert!(actual == expected, "{level:?}, {rows}×{columns}");
        }
    }
}

#[test]
fn aggregates_are_right_by_either_method() {
    let mut random = Random::new();
    for (width, count) in [(1, 4100), (3, 5), (16, 2), (32, 1), (64, 0), (64, 7), (256, 3)] {
        let (alpha, blocks) = (random.element(), random.bytes(16 * width * count));
        let step = |j| move |sum, block| reference::product(&alpha, &reference::sum(sum, reference::element(block, j)));
        let expected: Vec<Element> = (0..width).map(|j| blocks.rchunks(16 * width).fold([0; 16], step(j))).collect();
        for level in levels() {
            let mut out = random.bytes(16 * width);
            aggregate_on(level, &alpha, &blocks, &mut out);
            assert!((0..width).all(|j| reference::element(&out, j) == expected[j]), "{level:?}, {count} of {width}");
        }
    }
}

#[test]
fn elements_multiply_as_the_reference_does() {
    let mut random = Random::new();
    for _ in 0..500 {
        let (a, b) = (random.element(), random.element());
        assert_eq!(mul(&a, &b), reference::product(&a, &b));
    }
}

#[test]
fn the_extension_is_a_field() {
    // Rabin's test: y^(256^16) = y, and no factor of the modulus has a degree that divides 8.
    let y: Element = 256u128.to_le_bytes();
    let squared = |z: Element, times: usize| (0..times).fold(z, |z, _| mul(&z, &z));
    assert_eq!(squared(y, 128), y);
    let difference = reference::sum(squared(y, 64), y);
    let order_power = (0..128).fold(pow(&y, 0), |all, bit| mul(&all, &squared(difference, bit)));
    assert_eq!(order_power, 1u128.to_le_bytes());
}

#[test]
fn powers_are_repeated_products() {
    let alpha = Random::new().element();
    let chain = std::iter::successors(Some(alpha), |power| Some(reference::product(power, &alpha)));
    let expected: Vec<Element> = chain.take(1100).collect();
    expected.iter().zip(1..).for_each(|(power, exponent)| assert_eq!(pow(&alpha, exponent), *power));
    for level in levels() {
        for count in [0, 1, 2, 31, 32, 33, 48, 49, 460, 1100] {
            assert_eq!(powers_on(level, &alpha, count), expected[..count], "{level:?}, {count}");
        }
    }
}

#[test]
fn fingerprints_are_right_for_every_width_and_batch() {
    let mut random = Random::new();
    let narrow = (1..=70).chain([127, 128, 129, 255, 257, 1000]).map(|width| (width, 1 + width % 3));
    for (width, count) in narrow.chain([(1, 0), (1, 1030), (2, 600), (5, 130), (256, 8), (256, 9), (256, 33)]) {
        let (key, buffer) = (random.element(), random.bytes(16 * width * count + 1));
        let blocks = &buffer[1..];
        let expected: Vec<u8> =
            blocks.chunks(16 * width).flat_map(|block| reference::fingerprint(&key, block)).collect();
        for level in levels() {
            let mut actual = random.bytes(16 * count);
            Fingerprinter::on(level, &key, 16 * width).fingerprint(blocks, &mut actual);
            assert!(actual == expected, "{level:?}, {count} blocks of width {width}");
        }
    }
}

#[test]
fn weighted_sums_are_right_in_both_layouts() {
    let mut random = Random::new();
    for (width, count) in [(0, 2), (3, 0), (1, 1), (1, 70), (2, 3), (3, 33), (10, 65), (65, 2), (256, 3), (4099, 1)] {
        let weights: Vec<Element> = (0..count).map(|_| random.element()).collect();
        let terms: Vec<Vec<u8>> = (0..count).map(|_| random.bytes(16 * width)).collect();
        let before = random.bytes(16 * width);
        let consecutive = |row: &[u8], j: usize| row.as_chunks::<16>().0[j];
        type Combine = fn(Level, &[Element], &[&[u8]], &mut [u8]);
        type Pick = fn(&[u8], usize) -> Element;
        for (combine, pick) in [(combine_on as Combine, reference::element as Pick), (combine_elements_on, consecutive)]
        {
            let sum = |j| {
                let products =
                    weights.iter().zip(&terms).map(|(weight, term)| reference::product(weight, &pick(term, j)));
                products.fold(pick(&before, j), reference::sum)
            };
            let expected: Vec<Element> = (0..width).map(sum).collect();
            for level in levels() {
                let mut out = before.clone();
                combine(level, &weights, &slices(&terms), &mut out);
                assert!((0..width).all(|j| pick(&out, j) == expected[j]), "{level:?}, {count} of width {width}");
            }
        }
    }
}
