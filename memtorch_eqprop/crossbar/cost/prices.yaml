# What the circuits around an array cost, in SI units. To use your own, write any of these lines
# in a file, and give it as --prices FILE or usage(model, prices=FILE).
format: 1

# ISAAC (Shafiee et al. 2016, table I; 32 nm). Its eight ADCs of 8 bits draw 16 mW at 1.2 GS/s.
output_conversion: 1.67e-12  # joules at 8 bits; each further bit doubles it
input_conversion: 4.17e-13   # joules for each bit, since its DACs send one bit at a time
conversion_time: 1.0e-7      # seconds; its ADCs serve an array's 128 outputs in one such cycle

# Horowitz 2014, figure 1.1.9 (45 nm).
operation: 3.2e-12  # joules for a 32-bit integer multiplication and addition
access: 5.0e-12     # joules for 32 bits of an 8 kB memory, which is a floor for a larger one

# Assumed.
line_drive: 1.0e-13           # joules to charge a line once: 0.1 pF to 1 V
operations_per_second: 1.0e+11
bits: 8                       # of a converter for which the Reading gives none
read_voltage: 0.2             # unless the Reading gives one
activity: 0.25                # the mean square of an input, as a share of the largest
