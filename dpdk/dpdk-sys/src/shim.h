/* What bindgen cannot reach in DPDK's headers: inline functions, computed macros, and fields whose
 * enclosing unions change from release to release. */

#include <stdbool.h>
#include <stddef.h>

#include <rte_config.h>
#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_timer.h>
#include <rte_version.h>

int shim_errno(void);
uint64_t shim_rdtsc(void);
struct rte_mbuf *shim_pktmbuf_alloc(struct rte_mempool *pool);
void shim_pktmbuf_free(struct rte_mbuf *mbuf);
uint16_t shim_eth_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t room);
uint16_t shim_eth_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
/* 1 if up, 0 if down, or a negative errno. The speed is in Mbit/s, and 0 if it is not known. */
int shim_eth_link(uint16_t port, uint32_t *speed);
/* Copies a chained frame into its first segment, if that has room. */
void shim_pktmbuf_linearize(struct rte_mbuf *mbuf);

/* From now on, gives DPDK's messages to `write`, and not to standard error. */
void shim_log_to(void (*write)(int level, const char *text, size_t len));

#define MBUF_FIELD(name, field, type)                                                              \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == sizeof(type), "width of " #field); \
	static const size_t SHIM_MBUF_##name = offsetof(struct rte_mbuf, field)

MBUF_FIELD(BUF_ADDR, buf_addr, void *);
MBUF_FIELD(BUF_LEN, buf_len, uint16_t);
MBUF_FIELD(DATA_OFF, data_off, uint16_t);
MBUF_FIELD(DATA_LEN, data_len, uint16_t);
MBUF_FIELD(PKT_LEN, pkt_len, uint32_t);
MBUF_FIELD(NB_SEGS, nb_segs, uint16_t);
MBUF_FIELD(OL_FLAGS, ol_flags, uint64_t);
MBUF_FIELD(POOL, pool, struct rte_mempool *);

static const size_t SHIM_MBUF_SIZE = sizeof(struct rte_mbuf);
static const uint16_t SHIM_PKTMBUF_HEADROOM = RTE_PKTMBUF_HEADROOM;
static const uint16_t SHIM_MAX_ETHPORTS = RTE_MAX_ETHPORTS;

static const char *const SHIM_PMD_PATH = RTE_EAL_PMD_PATH;
static const int SHIM_LOG_ERR = RTE_LOG_ERR;
static const int SHIM_LOG_WARNING = RTE_LOG_WARNING;

static const uint32_t SHIM_ETH_DEV_INTR_RMV = RTE_ETH_DEV_INTR_RMV;
static const uint64_t SHIM_MBUF_RX_IP_CKSUM_MASK = RTE_MBUF_F_RX_IP_CKSUM_MASK;
static const uint64_t SHIM_MBUF_RX_IP_CKSUM_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD;
static const uint64_t SHIM_ETH_RX_OFFLOAD_IPV4_CKSUM = RTE_ETH_RX_OFFLOAD_IPV4_CKSUM;
static const uint64_t SHIM_ETH_RX_OFFLOAD_OUTER_IPV4_CKSUM = RTE_ETH_RX_OFFLOAD_OUTER_IPV4_CKSUM;
static const uint64_t SHIM_ETH_RX_OFFLOAD_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint64_t SHIM_ETH_RX_OFFLOAD_VLAN_EXTEND = RTE_ETH_RX_OFFLOAD_VLAN_EXTEND;
static const uint64_t SHIM_MBUF_RX_OUTER_IP_CKSUM_BAD = RTE_MBUF_F_RX_OUTER_IP_CKSUM_BAD;
static const uint64_t SHIM_ETH_RSS_FLOWS =
	RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_SCTP;
