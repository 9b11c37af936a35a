// A behavioural model of one analog layer, which checks itself against golden vectors.
//
// It is a model to verify a design against. It is not RTL, and cannot be synthesised.
// It computes everything from the memory images. manifest.json describes each file.

`define LOAD(path, memory) begin $readmemh(path, memory); check_length(path, $size(memory)); end

module capmin_layer #(
    // The start of the names of this layer's files, and of those of the weights that it uses.
    parameter NAME = "",
    parameter ARRAY = "",
    // The input. A matrix product is a convolution of images of one pixel.
    parameter IMAGES = 1, INPUT_CHANNELS = 1, HEIGHT = 1, WIDTH = 1,
    // The convolution.
    parameter CHANNELS = 1, GROUPS = 1, KERNEL_HEIGHT = 1, KERNEL_WIDTH = 1,
    parameter STRIDE_Y = 1, STRIDE_X = 1, DILATION_Y = 1, DILATION_X = 1,
    parameter PAD_TOP = 0, PAD_LEFT = 0, OUTPUT_HEIGHT = 1, OUTPUT_WIDTH = 1,
    // The tiles, and the grid of COLUMNS x STACK slots that holds them.
    parameter CELLS = 32, TILES = 1, ALTERNATE = 0, PARITY = 1,
    parameter COLUMNS = 1, STACK = 1, RESIDENT = 1, SLOT_SHIFT = 0,
    parameter COLUMN_PASSES = 1, ROW_PASSES = 1,
    // What follows the sums: pooling and thresholds, or else a scale and a bias.
    parameter THRESHOLDED = 0, POOL_HEIGHT = 1, POOL_WIDTH = 1, POOL_TOP = 0, POOL_LEFT = 0,
    parameter POOLED_HEIGHT = 1, POOLED_WIDTH = 1,
    // Whether there are vectors for every tile.
    parameter CHECK_TILES = 0
) (
    output integer errors,
    output reg done
);
  localparam ONE = 256;  // readings and sums are integers in units of 1 / ONE
  localparam POSITIONS = OUTPUT_HEIGHT * OUTPUT_WIDTH;
  localparam SUMS = IMAGES * CHANNELS * POSITIONS;
  localparam OUTPUTS = IMAGES * CHANNELS * POOLED_HEIGHT * POOLED_WIDTH;
  localparam GROUP_CHANNELS = CHANNELS / GROUPS;
  localparam TAPS = KERNEL_HEIGHT * KERNEL_WIDTH;
  localparam READS = CHECK_TILES ? SUMS * TILES : 1;

  // The memory images.
  reg [2*CELLS-1:0] weights[0:COLUMN_PASSES*ROW_PASSES*COLUMNS*STACK-1];
  reg signed [31:0] rows[0:TILES*CELLS-1];
  reg signed [31:0] readout[0:2*CELLS];
  reg signed [31:0] thresholds[0:4*CHANNELS-1];
  reg [31:0] scales[0:2*CHANNELS-1];

  // The golden vectors.
  reg [1:0] inputs[0:IMAGES*INPUT_CHANNELS*HEIGHT*WIDTH-1];
  reg [31:0] golden_sums[0:SUMS-1];
  reg [31:0] golden_outputs[0:OUTPUTS-1];
  reg [31:0] golden_levels[0:READS-1];
  reg [31:0] golden_readings[0:READS-1];

  // What the rows carry: whether each cell's input is not 0, and whether it is +1.
  reg [CELLS-1:0] driven[0:TILES-1];
  reg [CELLS-1:0] positive[0:TILES-1];
  reg signed [31:0] sums[0:SUMS-1];

  task check(input string what, input integer index, input [31:0] found, input [31:0] expected);
    // A value with unknown bits comes from a file that could not be read.
    if (found !== expected || ^found === 1'bx) begin
      if (errors < 5) $display("%0s: %0s %0d is %h, not %h", NAME, what, index, found, expected);
      errors = errors + 1;
    end
  endtask

  // $readmemh only warns of a file that is too short or too long.
  task check_length(input string path, input integer expected);
    integer file, found;
    reg [2*CELLS+31:0] word;
    begin
      found = 0;
      file = $fopen(path, "r");
      if (file != 0) begin
        while ($fscanf(file, "%h", word) == 1) found = found + 1;
        $fclose(file);
      end
      if (found != expected) begin
        $display("%0s has %0d words, not %0d", path, found, expected);
        errors = errors + 1;
      end
    end
  endtask

  // Put one window of the input on the rows. Padding and unused rows carry 0.
  task drive_rows(input integer image, input integer group, input integer position);
    integer tile, place, source, channel, y, x;
    reg [1:0] value;
    reg [CELLS-1:0] not_zero, plus;
    for (tile = 0; tile < TILES; tile = tile + 1) begin
      for (place = 0; place < CELLS; place = place + 1) begin
        source = rows[tile*CELLS+place];
        channel = image * INPUT_CHANNELS + group * (INPUT_CHANNELS / GROUPS) + source / TAPS;
        y = position / OUTPUT_WIDTH * STRIDE_Y + source % TAPS / KERNEL_WIDTH * DILATION_Y - PAD_TOP;
        x = position % OUTPUT_WIDTH * STRIDE_X + source % KERNEL_WIDTH * DILATION_X - PAD_LEFT;
        if (source < 0 || y < 0 || y >= HEIGHT || x < 0 || x >= WIDTH) value = 0;
        else value = inputs[(channel*HEIGHT+y)*WIDTH+x];
        not_zero[place] = value[0];
        plus[place] = !value[1];
      end
      driven[tile] = not_zero;
      positive[tile] = plus;
    end
  endtask

  // Read each tile of one output channel, and add up the results.
  task add_tiles(input integer channel, input integer index);
    integer column, column_pass, tile, slot, address, reading, result, total;
    reg [2*CELLS-1:0] word;
    reg [CELLS-1:0] active, matching;
    begin
      column = RESIDENT ? channel : channel % GROUP_CHANNELS % COLUMNS;
      column_pass = RESIDENT ? 0 :
          channel / GROUP_CHANNELS * (COLUMN_PASSES / GROUPS) + channel % GROUP_CHANNELS / COLUMNS;
      total = 0;
      for (tile = 0; tile < TILES; tile = tile + 1) begin
        slot = (tile + SLOT_SHIFT * (tile / STACK)) % STACK;
        word = weights[((column_pass*ROW_PASSES+tile/STACK)*COLUMNS+column)*STACK+slot];
        active = word[2*CELLS-1:CELLS] & driven[tile];
        matching = active & ~(word[CELLS-1:0] ^ positive[tile]);
        // The tile's count plus CELLS. Half of that, rounded down, is its level.
        address = CELLS + 2 * $countones(matching) - $countones(active);
        reading = ^active === 1'bx ? 32'bx : readout[address];
        if (CHECK_TILES) begin
          check("level", index * TILES + tile, address / 2, golden_levels[index*TILES+tile]);
          check("reading", index * TILES + tile, reading, golden_readings[index*TILES+tile]);
        end
        result = 2 * reading + (PARITY * (address % 2) - CELLS) * ONE;
        total = ALTERNATE && tile % 2 ? total - result : total + result;
      end
      sums[index] = total;
      check("sum", index, total, golden_sums[index]);
    end
  endtask

  function integer clamped(input integer value, input integer size);
    clamped = value < 0 ? 0 : value >= size ? size - 1 : value;
  endfunction

  // Pool one window of a channel's sums, and compare the result with the two thresholds.
  task threshold(input integer index);
    integer plane, channel, tap, y, x, sum, most, sign;
    begin
      plane = index / (POOLED_HEIGHT * POOLED_WIDTH);
      channel = plane % CHANNELS;
      for (tap = 0; tap < POOL_HEIGHT * POOL_WIDTH; tap = tap + 1) begin
        y = index / POOLED_WIDTH % POOLED_HEIGHT * POOL_HEIGHT + tap / POOL_WIDTH - POOL_TOP;
        x = index % POOLED_WIDTH * POOL_WIDTH + tap % POOL_WIDTH - POOL_LEFT;
        y = clamped(y, OUTPUT_HEIGHT);
        x = clamped(x, OUTPUT_WIDTH);
        sum = thresholds[4*channel] * sums[plane*POSITIONS+y*OUTPUT_WIDTH+x];
        if (tap == 0 || sum > most) most = sum;
      end
      sign = (most >= thresholds[4*channel+1] ? 1 : 0) + (most >= thresholds[4*channel+2] ? 0 : -1);
      sign = sign * thresholds[4*channel+3];
      check("output", index, sign[1:0], golden_outputs[index]);
    end
  endtask

  // Convert between the bits of a float32 and a real. Numbers below 2^-126 count as 0.
  function real from_float(input [31:0] bits);
    from_float = bits[30:23] == 0 ? 0.0 :
        $bitstoreal({bits[31], {3'b0, bits[30:23]} + 11'd896, bits[22:0], 29'b0});
  endfunction

  function [31:0] to_float(input real number);
    reg [63:0] bits;
    reg [10:0] exponent;
    begin
      bits = $realtobits(number);
      bits = bits + 64'h0fffffff + bits[29];  // round half to even
      exponent = bits[62:52] - 11'd896;
      to_float = bits[62:52] <= 896 ? 0 : {bits[63], exponent[7:0], bits[51:29]};
    end
  endfunction

  // Apply a channel's scale and bias, and round to float32 after each operation.
  task scale(input integer index);
    integer channel;
    real y;
    begin
      channel = index / POSITIONS % CHANNELS;
      y = from_float(to_float(sums[index]));
      y = from_float(to_float(y * from_float(scales[2*channel]) / ONE));
      y = y + from_float(scales[2*channel+1]);
      check("output", index, ^{scales[2*channel], scales[2*channel+1]} === 1'bx ? 32'bx : to_float(y),
            golden_outputs[index]);
    end
  endtask

  integer image, group, position, channel, index;
  initial begin
    done = 0;
    errors = 0;
    `LOAD({ARRAY, ".weights.hex"}, weights)
    `LOAD({ARRAY, ".rows.hex"}, rows)
    `LOAD({NAME, ".table.hex"}, readout)
    if (THRESHOLDED) `LOAD({NAME, ".thresholds.hex"}, thresholds)
    else `LOAD({NAME, ".scales.hex"}, scales)
    `LOAD({NAME, ".inputs.hex"}, inputs)
    `LOAD({NAME, ".sums.hex"}, golden_sums)
    `LOAD({NAME, ".outputs.hex"}, golden_outputs)
    if (CHECK_TILES) begin
      `LOAD({NAME, ".levels.hex"}, golden_levels)
      `LOAD({NAME, ".readings.hex"}, golden_readings)
    end

    for (image = 0; image < IMAGES; image = image + 1)
      for (group = 0; group < GROUPS; group = group + 1)
        for (position = 0; position < POSITIONS; position = position + 1) begin
          drive_rows(image, group, position);
          for (index = 0; index < GROUP_CHANNELS; index = index + 1) begin
            channel = group * GROUP_CHANNELS + index;
            add_tiles(channel, (image * CHANNELS + channel) * POSITIONS + position);
          end
        end
    for (index = 0; index < OUTPUTS; index = index + 1)
      if (THRESHOLDED) threshold(index);
      else scale(index);
    $display("%0s: %0d sums and %0d outputs, %0d errors", NAME, SUMS, OUTPUTS, errors);
    done = 1;
  end
endmodule
