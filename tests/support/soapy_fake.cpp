// A fake 8-channel SoapySDR driver. Sample n of channel c is n + jc, at 1 MHz, at most 100 to a read.
// The argument `script` says what the first reads do: r read, t time out, o overflow and lose 500 samples,
// s lose 500 samples without a word, a read and then lose 500, e fail. Later reads time out.
// With `clock=no` there are no timestamps. With them, the channels start only on a timed command.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <complex>
#include <stdexcept>
using namespace SoapySDR;

struct Fake : Device {
  std::string script;
  bool clock;
  long long position = 0;
  size_t calls = 0;
  std::vector<size_t> channels;

  explicit Fake(Kwargs args) : script(args["script"]), clock(args["clock"] != "no") {}
  size_t getNumChannels(const int) const override { return 8; }
  bool hasHardwareTime(const std::string&) const override { return clock; }
  double getSampleRate(const int, const size_t) const override { return 1e6; }
  void setGain(const int, const size_t, const double gain) override {
    if (gain > 70) throw std::runtime_error("gain out of range");
  }
  Stream* setupStream(const int, const std::string&, const std::vector<size_t>& wanted, const Kwargs&) override {
    channels = wanted;
    return reinterpret_cast<Stream*>(this);
  }
  int activateStream(Stream*, const int flags, const long long, const size_t) override {
    return bool(flags & SOAPY_SDR_HAS_TIME) == clock ? 0 : SOAPY_SDR_STREAM_ERROR;
  }
  int readStream(Stream*, void* const* buffers, const size_t wanted, int& flags, long long& ns, const long) override {
    const char step = calls < script.size() ? script[calls++] : 't';
    if (step == 't') return SOAPY_SDR_TIMEOUT;
    if (step == 'e') return SOAPY_SDR_STREAM_ERROR;
    if (step == 'o' || step == 's') position += 500;
    if (step == 'o') return SOAPY_SDR_OVERFLOW;
    const size_t count = std::min<size_t>(wanted, 100);
    for (size_t c = 0; c < channels.size(); c++)
      for (size_t i = 0; i < count; i++)
        static_cast<std::complex<float>*>(buffers[c])[i] = {float(position + i), float(channels[c])};
    flags = (clock ? SOAPY_SDR_HAS_TIME : 0) | (step == 'a' ? SOAPY_SDR_END_ABRUPT : 0);
    ns = 1700000000000000000LL + 1000 * position;
    position += count + (step == 'a' ? 500 : 0);
    return count;
  }
};

static Registry entry(
    "fake", [](const Kwargs& args) { return KwargsList{args}; },
    [](const Kwargs& args) -> Device* { return new Fake(args); }, SOAPY_SDR_ABI_VERSION);
